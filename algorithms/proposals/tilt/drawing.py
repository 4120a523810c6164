"""Draws from a tilt. It is in NumPy, which is faster on the few rows of a simulator step."""

import numpy as np
import torch as th

from algorithms.proposals.sampler import with_uniform
from algorithms.proposals.tilt.density import Tilt
from algorithms.proposals.tilt.edges import WIDE_SHARE, edge_shifts, softness_of
from rare_gym.nominal.base import choose


class FrozenTilt:
    """One member, as it is now."""

    def __init__(self, tilt: Tilt, member: int, uniform_rate: float) -> None:
        self.form = tilt.form
        self._uniform_rate = uniform_rate
        self._narrow = bool(tilt.narrow)
        self.units = tilt.units.cpu().numpy().copy()
        basis = tilt.basis(th.float64)
        self.basis = None if basis is None else basis[member].detach().cpu().numpy()

    def __call__(self, outputs: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws (n, size) for outputs (outputs, n) and nominal log-probabilities (n or 1, choices, categories)."""
        form = self.form
        n_rows = outputs.shape[1]
        n_normals = self.form.layout.n_normals
        draws = np.empty((n_rows, n_normals + form.layout.n_choices), dtype=np.float32)
        if n_normals:
            logits, means, scales = form.components(outputs, self.units)
            picked = (logits + rng.gumbel(size=logits.shape)).argmax(axis=0), slice(None), np.arange(n_rows)
            noise = rng.standard_normal((n_rows, n_normals))
            along = noise if self.basis is None else noise @ self.basis
            means, scales = means[picked], scales[picked]
            if form.n_edges:
                means, scales = self._cut(along, means, scales, form.edge_outputs(outputs)[picked[::2]], rng)
            shift = (means + (scales - 1) * along) * (rng.random((n_rows, 1)) >= form.nominal_share)
            draws[:, :n_normals] = noise + (shift if self.basis is None else shift @ self.basis.T)
        if form.layout.n_choices:
            draws[:, n_normals:] = choose(self.choice_probs(outputs, log_probs), rng)
        return draws

    def _cut(
        self, along: np.ndarray, means: np.ndarray, scales: np.ndarray, outputs: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The shifts and scales that make these standard normals into draws of their edges, or of the twins."""
        own_scales = self.form.edge_scales(scales, self._narrow)
        centres = means / own_scales
        shifts = own_scales * edge_shifts(along, centres, softness_of(outputs, (centres**2).sum(axis=1)), rng)
        twins = rng.random((len(means), 1)) < WIDE_SHARE
        return np.where(twins, means, shifts), np.where(twins, scales, own_scales)

    def choice_probs(self, outputs: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
        """(n, choices, categories)"""
        logits = self.form.choice_logits(outputs, log_probs.transpose(1, 2, 0))
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        probs = (weights / weights.sum(axis=1, keepdims=True)).transpose(2, 0, 1)
        share = self.form.nominal_share
        return (1 - share) * with_uniform(probs, log_probs, self._uniform_rate) + share * np.exp(log_probs)

    def mode(self, outputs: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
        """The mean of the heaviest component, and the likeliest categories."""
        parts = []
        if self.form.layout.n_normals:
            logits, means, _ = self.form.components(outputs, self.units)
            along = means[logits.argmax(axis=0), :, np.arange(outputs.shape[1])]
            parts.append(along if self.basis is None else along @ self.basis.T)
        if self.form.layout.n_choices:
            parts.append(self.form.choice_logits(outputs, log_probs.transpose(1, 2, 0)).argmax(axis=1).T)
        return np.hstack(parts)
