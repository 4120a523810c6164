"""When the twist is tried, and when it joins the mixture or leaves it. It is slow, so it must be needed."""

import copy
from typing import Any

import numpy as np
import torch as th

from algorithms.estimation.weights import effective_size
from algorithms.proposals.plan import WeighedBatch
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.specialist import Specialist
from algorithms.proposals.twist.fit import MODEL_ROWS, TwistFit
from algorithms.proposals.twist.sampler import Twist, TwistSampler
from algorithms.run.episodes import N_EXTRA_COLUMNS
from algorithms.training.optimiser import Lesson, Update
from algorithms.training.orders import Stage

MAX_NORMALS, MAX_STATES = 64, 256  # beyond these a small model explains little
POOR_EFFICIENCY = 0.15  # of a batch, as effective episodes above the level that it was drawn for
POOR_BATCHES = 2  # running, before a model is fitted
LEAST_NONLINEAR = 0.1  # of what the draws do to some column of the state; the tilt serves a linear response
LEAST_SHARE = 0.15  # below it the other proposals have won
RETRY_GROWTH = 3  # of the episodes, since a higher level may reach a saturation
TRIAL_STEPS, FIRST_MODEL_STEPS, MODEL_STEPS = 500, 1_000, 200
FIRST_SLOPE_STEPS, SLOPE_STEPS = 60, 20


class TwistFamily(Specialist):
    name = "twist"

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        sizes = (
            policy.n_inputs,
            policy.form.layout.n_normals,
            policy.n_inputs - policy.form.n_held_inputs - N_EXTRA_COLUMNS,
        )
        self.learning = Twist(*sizes, th.Generator().manual_seed(seed + 5))
        self.average = copy.deepcopy(self.learning).requires_grad_(False)
        self.optimizer = th.optim.Adam(self.learning.parameters(), fused=True)

    @classmethod
    def suits(cls, policy: Any) -> bool:
        """Where the control is tilted, that serves its switches already."""
        form = policy.form
        fits = 0 < form.layout.n_normals <= MAX_NORMALS and not form.layout.n_choices and policy.n_inputs <= MAX_STATES
        return fits and form.specialist and not form.is_all_held and not form.channel.control_size

    @property
    def has_joined(self) -> bool:
        return "joined" in self.fitted

    def samplers(self, policy: Any, stage: Stage) -> list[Sampler]:
        return [TwistSampler(self.average, policy.standardizer.frozen(), policy.form)] if self.has_joined else []

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> None:
        super().observe(lesson, batch)
        if self.has_joined and self.share < LEAST_SHARE:
            self._rest(lesson)
        rollouts = batch.rollouts
        elite = rollouts.scores > self.fitted.get("level", -np.inf)
        is_poor = effective_size(rollouts.log_weights[elite]) < POOR_EFFICIENCY * len(rollouts)
        n_poor = (self.fitted.get("n_poor", 0) + 1) * is_poor
        self.fitted |= {"level": np.array(lesson.schedule.level), "n_poor": np.array(n_poor)}

    def fit(self, update: Update) -> None:
        if not (self.has_joined or self._is_due(update)):
            return
        fit = TwistFit(update, self.learning, self.average, self.optimizer)
        if len(fit.followed_rows) < MODEL_ROWS:
            return
        if self.has_joined:
            fit.model(MODEL_STEPS)
            fit.slopes(SLOPE_STEPS)
        elif fit.model(TRIAL_STEPS) < LEAST_NONLINEAR:
            self._rest(update)
        else:
            fit.model(FIRST_MODEL_STEPS)
            fit.slopes(FIRST_SLOPE_STEPS)
            self.fitted["joined"] = np.array(True)

    def _is_due(self, update: Update) -> bool:
        """A table of the same steps is exact."""
        is_poor = self.fitted.get("n_poor", 0) >= POOR_BATCHES
        has_table = update.policy.needs_every_batch
        return bool(is_poor and update.record.n_episodes >= self.fitted.get("next_try", 0) and not has_table)

    def _rest(self, lesson: Lesson) -> None:
        self.fitted = {"next_try": np.array(RETRY_GROWTH * lesson.record.n_episodes)}
        self.share.fill_(0.5)
