"""The twist's two fits: the model to all steps, and the slopes to the elites'."""

import math
from collections.abc import Iterable

import numpy as np
import torch as th

from algorithms.proposals.twist.sampler import N_CANDIDATES, Twist, candidates_around, features_of, first_twisted_step
from algorithms.run.episodes import N_EXTRA_COLUMNS, STEP_COLUMN
from algorithms.training.buffers import Elites
from algorithms.training.optimiser import Update

MODEL_RATE, SLOPE_RATE = 5e-3, 1e-2
MODEL_ROWS, SLOPE_ROWS = 512, 2_048  # in a gradient step
ROWS_KEPT, ROWS_CHECKED = 32_768, 2_048  # of the buffer, for one fit of the model
MAX_ERROR = 0.5  # of what the draws do to a column, for its shape to be believed
LEAST_END_SPREAD = 0.02  # of a feature; the step count may have none


class TwistFit:
    """:ivar followed_rows: the buffer's steps whose next state is known."""

    def __init__(self, update: Update, learning: Twist, average: Twist, optimizer: th.optim.Optimizer) -> None:
        self._update = update
        self._learning = learning
        self._average = average
        self._optimizer = optimizer
        self._data = update.buffer.data
        self._standardize = update.policy.standardizer.frozen()
        steps = self._data.states[:, STEP_COLUMN]
        self._is_twisted = steps >= first_twisted_step(update.policy.form)
        self.followed_rows = np.flatnonzero((steps[1:] > 0) & self._is_twisted[:-1])

    def model(self, n_steps: int) -> float:
        """Returns the largest share, of what the draws do to a column, that is not linear in them."""
        update, model = self._update, self._learning.dynamics
        rows = update.rng.permutation(self.followed_rows)[:ROWS_KEPT]
        now = self._features(rows)
        changes = (self._features(rows + 1) - now)[:, update.policy.form.n_held_inputs : -N_EXTRA_COLUMNS]
        draws = update.buffer.tensor(self._data.draws[rows])
        model.take_units(changes)
        picks = th.from_numpy(update.rng.integers(len(rows), size=(n_steps, MODEL_ROWS)))
        losses = (model.loss(now[some], draws[some], changes[some]) for some in picks)
        update.descend_apart(self._optimizer, model, self._average.dynamics, losses, MODEL_RATE * update.decay())
        some = slice(ROWS_CHECKED)
        with th.no_grad():
            errors = self._average.dynamics(now[some], draws[some, None])[:, 0] - model.in_units(changes[some])
        return self._set_gains(rows[some], errors.square().clamp(max=1).mean(dim=0))

    def _set_gains(self, rows: np.ndarray, errors: th.Tensor) -> float:
        candidates = self._candidates(rows)
        effects = self._average.effects(self._features(rows), candidates).flatten(0, 1)
        variances = effects.square().mean(dim=0) + 1e-12
        trust = (1 - errors / variances).clamp(min=0) * (self._learning.dynamics.scales > 0)
        for twist in (self._learning, self._average):
            twist.gains.copy_(trust / variances.sqrt())
        normals = (candidates - candidates.mean(dim=1, keepdim=True)).flatten(0, 1)
        linear = normals @ th.linalg.solve(normals.T @ normals, normals.T @ effects)
        return float(((effects - linear).square().mean(dim=0) / variances * (trust > 1 - MAX_ERROR)).max())

    def slopes(self, n_steps: int) -> None:
        update = self._update
        weights = update.episode_weights()
        elites = Elites(np.flatnonzero(weights), weights[weights > 0])
        last = self._features((self._data.starts + self._data.lengths - 1)[elites.episodes])
        shares = update.buffer.tensor(elites.weights)
        centres = shares @ last
        for twist in (self._learning, self._average):
            twist.ends.copy_(th.stack([centres, (shares @ (last - centres).square()).sqrt() + LEAST_END_SPREAD]))
        losses = self._slope_losses(elites, n_steps)
        rate = SLOPE_RATE * update.decay()
        update.descend_apart(self._optimizer, self._learning.slopes, self._average.slopes, losses, rate)

    def _slope_losses(self, elites: Elites, n_steps: int) -> Iterable[th.Tensor]:
        """Against the estimate's variance, as in PG-AIS."""
        update = self._update
        buffer = update.buffer
        for whole in buffer.whole_elites([elites], n_steps, SLOPE_ROWS, update.rng):
            (rows,) = whole.rows
            features = self._features(rows)
            effects = self._average.effects(features, self._candidates(rows))
            of_steps = self._learning.log_chances(features, effects)[:, 0] + math.log(N_CANDIDATES)
            yield update.variance_loss(of_steps * buffer.tensor(self._is_twisted[whole.rows]), whole)

    def _features(self, rows: np.ndarray) -> th.Tensor:
        return features_of(self._data.states[rows], self._standardize).to(self._update.policy.device)

    def _candidates(self, rows: np.ndarray) -> th.Tensor:
        return candidates_around(self._data.draws[rows], self._data.states[rows]).to(self._update.policy.device)
