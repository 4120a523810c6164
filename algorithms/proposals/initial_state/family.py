"""The initial-state proposal's place in the mixture: it adds no component, but a factor to the others."""

from typing import Any

import numpy as np

from algorithms.estimation.record import Findings
from algorithms.proposals.initial_state.held import HeldNetwork, HeldProposal, fit_held
from algorithms.proposals.initial_state.starts import (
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
from algorithms.training.optimiser import Lesson, Update
from algorithms.training.orders import Stage
from algorithms.training.standardizer import Standardizer

# The gradient steps after each batch, and their rows: to keep up with the level, and once that has arrived.
CLIMBING_FIT, SETTLED_FIT = (20, N_ROWS), (5, 2 * N_ROWS)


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

    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        if stage.n_starts > 1 and self.starts.active:
            mixture = mixture._replace(starts=StartSampler(self.starts, stage.n_starts))
        return super().join(mixture, policy, stage)

    def fit(self, update: Update) -> None:
        """It leaves the elites' log-ratios under the new fit in the update, for the tilt's."""
        if update.stage.n_starts == 1 and self.held is None:
            return
        initial = InitialStates.of(update.buffer.data, update.policy)
        weights = update.episode_weights()
        elite = np.flatnonzero(weights)
        if update.stage.n_starts > 1 and initial.starts_differ:
            shape = SETTLED_FIT if update.schedule.level >= update.schedule.threshold else CLIMBING_FIT
            fit_starts(update, self.starts, initial.states, weights, 1, shape)
            update.initial_log_ratios[elite] = log_preferences_of(self.starts, initial.states[elite])
        if self.held is not None:
            update.initial_log_ratios[elite] += fit_held(update, self.held, initial, elite, weights[elite])

    def review(self, update: Update) -> Findings:
        """Would `start_candidates` help a user who has not thought of it?"""
        unchosen = update.settings.start_candidates is None and update.stage.n_starts == 1
        return Findings(gain_from_starts=gain_from_starts(update) if unchosen else 1.0)
