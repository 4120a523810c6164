"""Many draws at each state, and their densities. Arrays end in the axes (states, candidates)."""

import math

import numpy as np

from algorithms.proposals.networks import log_sum_exp
from algorithms.proposals.tilt import FrozenTilt

NOMINAL_CANDIDATES = 0.2  # their share from the nominal, for a control that the tilt neglects


class Candidates:
    """A tilt mixed with a share of the nominal, in the normals and in each choice.

    All that depends on the state alone is worked out once, which `FrozenTilt` has no need to.
    """

    def __init__(self, tilt: FrozenTilt, outputs: np.ndarray, log_probs: np.ndarray) -> None:
        self._form = form = tilt.form
        self._share = NOMINAL_CANDIDATES
        self._n_states = outputs.shape[1]
        self._basis = None if tilt.basis is None else tilt.basis.astype(np.float32)
        if form.layout.n_normals:
            logits, self._means, self._scales = form.components(outputs, tilt.units)
            self._log_weights = logits - log_sum_exp(logits)
        if form.layout.n_choices:
            self._log_probs = log_probs
            self._tilted_probs = tilt.choice_probs(outputs, log_probs)
            self._probs = (1 - self._share) * self._tilted_probs + self._share * np.exp(log_probs)

    def draw(self, n_each: int, rng: np.random.Generator) -> np.ndarray:
        n_normals, n_choices, _ = self._form.layout
        draws = np.empty((n_normals + n_choices, self._n_states, n_each), dtype=np.float32)
        if n_normals:
            noise = rng.standard_normal(dtype=np.float32, out=draws[:n_normals])
            # The nominal is a last component, which changes nothing.
            weights = _extended((1 - self._share) * np.exp(self._log_weights), self._share)
            changes = _extended(np.concatenate([self._means, self._scales - 1], axis=1), 0.0)
            picked = _choose(weights, n_each, rng) * np.intp(self._n_states) + np.arange(self._n_states)[:, None]
            changes = changes.swapaxes(0, 1).reshape(changes.shape[1], -1).take(picked, axis=1)
            shift = changes[: self._form.rank] + changes[self._form.rank :] * self._along(noise)
            noise += shift if self._basis is None else np.tensordot(self._basis, shift, 1)
        if n_choices:
            draws[n_normals:] = _choose(self._probs.T, n_each, rng)
        return draws

    def log_ratios(self, draws: np.ndarray) -> np.ndarray:
        """To the nominal: of the distribution that is drawn from, and of the tilt alone."""
        n_normals, n_choices, _ = self._form.layout
        ratios = np.zeros((2, *draws.shape[1:]), dtype=np.float32)
        if n_normals:
            ratios[1] = tilted = self._log_ratios_along(self._along(draws[:n_normals]))
            mixed = _extended(tilted[None] + math.log1p(-self._share), math.log(self._share))
            ratios[0] = log_sum_exp(mixed)
        if n_choices:
            tables = np.log(np.array([self._probs, self._tilted_probs], dtype=np.float64) + 1e-300) - self._log_probs
            chosen = draws[n_normals:].swapaxes(0, 1).astype(np.intp)
            ratios += np.take_along_axis(tables, chosen[None], axis=3).sum(axis=2)
        return ratios

    def _log_ratios_along(self, along: np.ndarray) -> np.ndarray:
        """Each component's is a quadratic in the draw, so one product of matrices gives them all."""
        precisions = self._scales**-2
        pulls = precisions * self._means
        constants = self._log_weights - np.add.reduce(np.log(self._scales) + 0.5 * pulls * self._means, axis=1)
        terms = np.concatenate([0.5 - 0.5 * precisions, pulls, constants[:, None]], axis=1)
        powers = _extended(np.concatenate([along**2, along]), 1.0)
        logs = np.empty((len(terms), *along.shape[1:]), dtype=np.float32)
        np.matmul(np.ascontiguousarray(terms.transpose(2, 0, 1)), powers.swapaxes(0, 1), out=logs.swapaxes(0, 1))
        return log_sum_exp(logs)

    def _along(self, normals: np.ndarray) -> np.ndarray:
        return normals if self._basis is None else np.tensordot(self._basis.T, normals, 1)


def _extended(rows: np.ndarray, value: float) -> np.ndarray:
    extended = np.empty((len(rows) + 1, *rows.shape[1:]), dtype=np.float32)
    extended[:-1] = rows
    extended[-1] = value
    return extended


def _choose(weights: np.ndarray, n_each: int, rng: np.random.Generator) -> np.ndarray:
    """`n_each` indices along the first axis, for each place on the others. A weight of zero is never chosen."""
    cumulative = weights.cumsum(axis=0, dtype=np.float64)[..., None]
    points = rng.random((*weights.shape[1:], n_each)) * cumulative[-1]
    return np.add.reduce(cumulative[:-1] <= points, dtype=np.int16)
