"""A model of where the episodes about a design point fail: a probit, P(failure) = Phi(margin), with

    margin = g(held normals) + sum over t of b_t . z_t.

It is fitted to failures and safe episodes alike, which need no weights. So it learns from a few hundred, where their
weighted moments would need thousands.
"""

from typing import Any, NamedTuple

import numpy as np
import torch as th

N_BENDS = 6
N_COSINES = 8  # of which each normal's slope over time is made
QUANTILE_GAIN = 8.0  # which gives a uniform draw's term about a normal one's slope, at 1.5 deviations
MAX_COLUMNS = 16  # held normals that a margin reads
FIRST_SLOPE = 0.2  # for a deviation of the point's shift
IDLE_SLOPE = 0.1  # the prior draws a normal's slopes to zero below this, and hardly above it
HELD_SPARSITY, STEP_SPARSITY = 2.0, 3.0  # a step's normal has more slopes to overfit with
PRIOR_DEVIATION = 2.0
ROUGHNESS, CURVATURE = 0.25, 0.5  # penalties on fast cosines, and on bends
ITERATIONS = 60


def cosines(horizon: int) -> np.ndarray:
    """Orthonormal columns: (horizon, cosines)."""
    waves = np.cos(np.pi * np.arange(min(N_COSINES, horizon)) * (np.arange(horizon)[:, None] + 0.5) / horizon)
    return waves / np.linalg.norm(waves, axis=0)


class Boundary(NamedTuple):
    """g is linear in each held normal and in its quantile, as a uniform draw is, less bends that can make a corner.

    The bends are concave, so that the margin goes on falling where no episode has been. In a fit these are tensors.
    """

    origin: Any  # (held,)
    offset: Any
    linear: Any  # (2, held)
    bends: Any  # (bends, held)
    knots: Any  # (bends,)
    spectrum: Any  # (cosines, a step's normals)

    @classmethod
    def through(cls, held: np.ndarray, of_steps: np.ndarray, rng: np.random.Generator) -> "Boundary":
        """A start for the first fit, from a point's shifts. Those of the steps are (horizon, normals)."""
        bends = rng.normal(0, FIRST_SLOPE, (N_BENDS, len(held))) * np.abs(held)
        spectrum = FIRST_SLOPE * cosines(len(of_steps)).T @ of_steps
        return cls(held.copy(), np.array(0.0), FIRST_SLOPE * np.array([held, held]), bends, np.zeros(N_BENDS), spectrum)

    @property
    def columns(self) -> np.ndarray:
        """The held normals that matter, the most telling first."""
        sizes = np.sqrt(self._held_squares())
        order = np.argsort(-sizes, kind="stable")[:MAX_COLUMNS]
        return order[sizes[order] > IDLE_SLOPE]

    def margins(self, normals: np.ndarray) -> np.ndarray:
        """g, from the held normals of `columns` alone, along the last axis."""
        columns = self.columns
        pruned = self._replace(
            origin=self.origin[columns], linear=self.linear[:, columns], bends=self.bends[:, columns]
        )
        return Boundary(*map(th.tensor, pruned))._of_held(th.tensor(normals, dtype=th.float64)).numpy()

    def fitted(self, held: np.ndarray, spectra: np.ndarray, failed: np.ndarray) -> "Boundary":
        """Its most probable numbers, from these as a start. Each argument has a row for an episode."""
        model = Boundary(th.tensor(self.origin), *(th.tensor(part, requires_grad=True) for part in self[1:]))
        normals, sums, signs = (th.tensor(one, dtype=th.float64) for one in (held, spectra, 2.0 * failed - 1))
        optimizer = th.optim.LBFGS(model[1:], max_iter=ITERATIONS, line_search_fn="strong_wolfe")

        def loss() -> th.Tensor:
            optimizer.zero_grad()
            margins = model._of_held(normals) + sums.flatten(1) @ model.spectrum.flatten()
            total = model._penalty() - th.special.log_ndtr(signs * margins).sum()
            total.backward()
            return total

        optimizer.step(loss)
        return Boundary(*(part.detach().numpy() for part in model)) if loss().isfinite() else self

    def _of_held(self, normals: th.Tensor) -> th.Tensor:
        gaps = normals - self.origin
        quantiles = QUANTILE_GAIN * (th.special.ndtr(normals) - th.special.ndtr(self.origin))
        bent = th.nn.functional.softplus(gaps @ self.bends.T + self.knots).sum(dim=-1)
        return self.offset + gaps @ self.linear[0] + quantiles @ self.linear[1] - bent

    def _held_squares(self) -> Any:
        return (self.linear**2).sum(0) + (self.bends**2).sum(0)

    def _penalty(self) -> th.Tensor:
        of_held, of_steps = self._held_squares(), self.spectrum.square().sum(dim=0)
        sparse = HELD_SPARSITY * _busy(of_held) + STEP_SPARSITY * _busy(of_steps)
        small = (of_held.sum() + of_steps.sum() + self.knots.square().sum()) / (2 * PRIOR_DEVIATION**2)
        rough = self.spectrum.square().sum(dim=1) @ th.arange(len(self.spectrum), dtype=th.float64).square()
        return sparse + small + ROUGHNESS * rough + CURVATURE * (self.bends.square() + 1e-4).sqrt().sum()


def _busy(squares: th.Tensor) -> th.Tensor:
    """A smooth count of the normals whose slopes are not zero."""
    return ((squares + 1e-6).sqrt() / IDLE_SLOPE).log1p().sum()
