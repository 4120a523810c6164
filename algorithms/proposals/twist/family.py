"""When the twist is tried, and when it joins the mixture or leaves it. It is slow, so it must be needed."""

import copy
from typing import Any

import numpy as np
import torch as th

from algorithms.proposals.plan import WeighedBatch
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.specialist import Specialist
from algorithms.proposals.twist.fit import MODEL_ROWS, TwistFit
from algorithms.proposals.twist.sampler import Twist, TwistSampler
from algorithms.run.episodes import N_EXTRA_COLUMNS
from algorithms.training.optimiser import Lesson, Update
from algorithms.training.orders import Stage

MAX_NORMALS, MAX_STATES = 64, 256  # beyond these a small model explains little
LEAST_NONLINEAR = 0.1  # of what the draws do to some column of the state; the tilt serves a linear response
LEAST_SHARE = 0.15  # below it the other proposals have won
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
            self.rest(lesson)
        self.note_efficiency(lesson, batch)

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
            self.rest(update)
        else:
            fit.model(FIRST_MODEL_STEPS)
            fit.slopes(FIRST_SLOPE_STEPS)
            self.fitted["joined"] = np.array(True)

    def _is_due(self, update: Update) -> bool:
        """A table of the same steps is exact."""
        has_table = update.policy.needs_every_batch
        return self.is_needed and not (self.is_resting(update) or has_table)
