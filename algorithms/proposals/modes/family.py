"""The mode components' place in the mixture, and the network that they share."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.modes.fit import Assigned, fit_map
from algorithms.proposals.modes.sampler import N_INPUTS, ModeDensity, ModeMap, ModeSampler
from algorithms.proposals.networks import Ensemble
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.specialist import Specialist
from algorithms.training.optimiser import Update
from algorithms.training.orders import Stage

MIN_NORMALS = 5  # with fewer, the tilt has a component for each side of each
MAX_SIZE = 1_024  # of a draw or a state; beyond it this fit costs more than the tilt's
WIDTH = 24  # the network has few inputs, and runs once for each mode
N_COMPONENTS = 2  # with one, a fast channel among slow ones triples the error; a third gains little
IMPULSE_MEAN = 0.6  # the last component's mean at first, as a share of a mode's length
IMPULSE_LOGIT = -3.0  # which suits about one step of an episode
RATE = 1e-2  # the network is too small to memorise
N_ROWS = 1_024  # most steps are hardly shifted, so a gradient is noisy
N_STEPS = 30  # after each batch, to keep up with the level
FIRST_STEPS = 100  # from scratch
REFIT_GROWTH = 1.1  # of the episodes between fits, once the level has arrived; fewer new ones change little


class ModesFamily(Specialist):
    name = "modes"

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        sizes = [N_INPUTS, WIDTH, WIDTH, 3 * N_COMPONENTS]
        self.network = Ensemble(1, sizes, nn.SiLU, th.Generator().manual_seed(seed + 2), zero=True)
        # One component starts as a rare, hard impulse, which a fast system needs at just one of its steps.
        logits, means, _ = self.network.output_bias[0].unflatten(0, (3, -1))
        logits.copy_(th.linspace(0, IMPULSE_LOGIT, N_COMPONENTS))
        means.copy_(th.linspace(0, IMPULSE_MEAN, N_COMPONENTS))
        self.optimizer = th.optim.Adam(self.parameters(), fused=True)
        self.average = copy.deepcopy(self.network).requires_grad_(False)

    @classmethod
    def suits(cls, policy: Any) -> bool:
        n_normals = policy.form.layout.n_normals
        return policy.form.specialist and n_normals >= MIN_NORMALS and max(n_normals, policy.n_inputs) <= MAX_SIZE

    @property
    def map(self) -> ModeMap | None:
        return ModeMap(**self.fitted) if self.fitted else None

    def samplers(self, policy: Any, stage: Stage) -> list[Sampler]:
        if (mode_map := self.map) is None:
            return []
        return [ModeSampler(policy.form, mode_map, self.average, policy.standardizer.frozen())]

    def fit(self, update: Update) -> None:
        """First where the modes lie, and then how far to shift along them."""
        old = self.map
        if (old is not None and _is_recent(old, update)) or (found := fit_map(update, old)) is None:
            return
        mode_map, assigned = found
        self.fitted = mode_map._asdict()
        losses = self._losses(update, mode_map, assigned, FIRST_STEPS if old is None else N_STEPS)
        update.descend_apart(self.optimizer, self.network, self.average, losses, RATE * update.decay())

    def _losses(self, update: Update, mode_map: ModeMap, assigned: Assigned, n_steps: int) -> Iterable[th.Tensor]:
        """- mean log q(u . z | s), over elites' steps drawn by weight, with u the direction of each one's mode."""
        data = assigned.episodes
        n_rows = min(N_ROWS, data.n_steps)
        rows = data.draw_rows(np.arange(len(data)), assigned.weights, (n_steps, n_rows), update.rng).ravel()
        modes = np.repeat(assigned.modes, data.lengths)[rows]
        states = data.states[rows]
        inputs = mode_map.inputs(states, update.policy.standardizer.frozen()(states), modes)
        along = (data.draws[rows, : len(mode_map.scales)] / mode_map.scales * mode_map.directions[modes]).sum(axis=1)
        parts = (update.buffer.tensor(array).split(n_rows, dim=-1) for array in (inputs, mode_map.sizes[modes], along))
        for given, sizes, drawn in zip(*parts, strict=True):
            density = ModeDensity.of(self.network.forward(given[None])[0], sizes, update.policy.form)
            yield -density.log_ratios(drawn).mean()


def _is_recent(old: ModeMap, update: Update) -> bool:
    growth = update.record.n_episodes / old.n_episodes
    return bool(old.level == update.schedule.level >= update.schedule.threshold and 1 <= growth < REFIT_GROWTH)
