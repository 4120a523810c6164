"""The initial-state proposal's place in the mixture: it adds no component, but a factor to the others."""

from dataclasses import replace
from typing import Any

import numpy as np

from algorithms.estimation.record import Findings
from algorithms.proposals.initial_state.foresight import MAX_OBSERVATION, Foresight
from algorithms.proposals.initial_state.held import HeldNetwork, HeldProposal, fit_held
from algorithms.proposals.initial_state.starts import (
    TRIAL_FIT,
    StartPreference,
    StartSampler,
    fit_starts,
    gain_from_starts,
    log_preferences_of,
)
from algorithms.proposals.initial_state.states import N_ROWS, InitialStates
from algorithms.proposals.interface import Family
from algorithms.proposals.mixture import Mixture
from algorithms.proposals.plan import WeighedBatch
from algorithms.proposals.sampler import NominalSampler
from algorithms.proposals.tilt import constant_proposal
from algorithms.run.episodes import N_EXTRA_COLUMNS
from algorithms.training.optimiser import Lesson, Update
from algorithms.training.orders import Stage
from algorithms.training.standardizer import Standardizer

# The gradient steps after each batch, and their rows: to keep up with the level, and once that has arrived.
FIRST_FIT, SETTLED_FIT = (20, N_ROWS), (5, 2 * N_ROWS)
SETTLING_STEPS = 300  # that a preference takes from scratch
FORESEEN_CANDIDATES = 16
LEAST_GAIN = 1.2  # that a trial must show, for foreseen starts to be worth their time
TRIAL_GROWTH = 1.15  # of the episodes between two trials


class _HeldValues(Family):
    name = "initial_state"
    held: HeldProposal | None

    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        if self.held is None:
            return mixture
        layout = policy.form.held_form.layout
        learned = self.held.frozen(stage._replace(mean_length=1.0).uniform_rate(layout))
        return mixture._replace(held=learned if policy.adapted else NominalSampler(layout))

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> None:
        if self.held is not None:
            self.held.standardizer.update(InitialStates.of(batch.rollouts, lesson.policy).states, lesson.rng)


class ConstantInitialStateFamily(_HeldValues):
    """For CEM, which fits the held values itself and chooses no starts."""

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        self.held = None
        if (form := policy.form.held_form) is not None:
            self.held = HeldProposal(constant_proposal(form, 1), Standardizer(policy.n_initial_inputs, False))


class InitialStateFamily(_HeldValues):
    held: HeldNetwork | None

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        form = policy.form.held_form
        self.starts = StartPreference(policy.n_initial_inputs, seed + 3)
        self.held = None if form is None else HeldNetwork(form, policy.n_initial_inputs, seed + 4)
        n_observed = policy.n_initial_inputs - N_EXTRA_COLUMNS
        self.foresight = Foresight(n_observed) if n_observed <= MAX_OBSERVATION else None

    def _in_use(self, stage: Stage) -> Foresight | None:
        return self.foresight if stage.foresees and self.foresight is not None and self.foresight.active else None

    def _chooses(self, stage: Stage) -> bool:
        return stage.n_starts > 1 or self._in_use(stage) is not None

    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        if stage.n_starts > 1 and self.starts.active:
            mixture = mixture._replace(starts=StartSampler(self.starts, stage.n_starts))
        elif (foresight := self._in_use(stage)) is not None:
            mixture = mixture._replace(starts=StartSampler(self.starts, FORESEEN_CANDIDATES, foresight.frozen()))
        return super().join(mixture, policy, stage)

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> None:
        super().observe(lesson, batch)
        foresight, schedule, n_episodes = self.foresight, lesson.schedule, lesson.record.n_episodes
        if foresight is None or foresight.active or not lesson.stage.foresees:
            return
        if schedule.level >= schedule.threshold and n_episodes >= foresight.next_trial:
            foresight.next_trial.fill_(int(TRIAL_GROWTH * n_episodes))
            observations = InitialStates.of(batch.rollouts, lesson.policy).states[:, :-N_EXTRA_COLUMNS]
            foresight.active.fill_(foresight.fit(batch.seeds, observations) and self._fit_if_it_gains(lesson))

    def _fit_if_it_gains(self, lesson: Lesson) -> bool:
        """With a generator of its own, so that a run which gains nothing goes on as it would have."""
        update = Update(replace(lesson, rng=np.random.default_rng(lesson.record.n_episodes)), self.fit)
        if gain_from_starts(update) < LEAST_GAIN:
            return False
        states = InitialStates.of(update.buffer.data, update.policy).states
        fit_starts(update, self.starts, states, update.episode_weights(), 1, TRIAL_FIT)
        return self.starts.active

    def fit(self, update: Update) -> None:
        """It leaves the elites' log-ratios under the new fit in the update, for the tilt's."""
        if not self._chooses(update.stage) and self.held is None:
            return
        initial = InitialStates.of(update.buffer.data, update.policy)
        weights = update.episode_weights()
        elite = np.flatnonzero(weights)
        if self._chooses(update.stage) and initial.starts_differ:
            is_settled = update.schedule.level >= update.schedule.threshold and self.starts.n_steps >= SETTLING_STEPS
            fit_starts(update, self.starts, initial.states, weights, 1, SETTLED_FIT if is_settled else FIRST_FIT)
            update.initial_log_ratios[elite] = log_preferences_of(self.starts, initial.states[elite])
        if self.held is not None:
            update.initial_log_ratios[elite] += fit_held(update, self.held, initial, elite, weights[elite])

    def review(self, update: Update) -> Findings:
        """Would `start_candidates` help a user who has not thought of it?"""
        unchosen = update.settings.start_candidates is None and not self._chooses(update.stage)
        return Findings(gain_from_starts=gain_from_starts(update) if unchosen else 1.0)
