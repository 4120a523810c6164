"""A surrogate as a control variate. Each real episode has a twin on it, with the same start and draws, and counts as

    x = w F - b (w F~ - P~),

where F and F~ say whether the two failed, and P~ is the surrogate's own probability, from fresh episodes of it. The
bracket has the mean 0 whatever the surrogate is, so x is unbiased.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from algorithms.estimation.weights import Mean

UNSEEN = 4.0  # disagreements that are added to the variance; a sample without any allows for three, and heavy ones
# Further errors, as shares of the probability that only the real episodes show, and that only their twins do. The
# proposal follows the real states, so twins that part from them have weights with a long tail.
UNSEEN_SHARES = (0.3, 1.0)
USUAL_SHORTFALL = 2.0  # standard errors


class Control(NamedTuple):
    """The surrogate's side of a batch, with an entry for each real episode."""

    scores: np.ndarray  # of its twin
    probabilities: np.ndarray
    doubts: np.ndarray  # the probability that it expects to have wrongly called safe, if it can tell


class Pairs(NamedTuple):
    """The terms of some batches' episodes, in units of `unit`."""

    real: np.ndarray
    twin: np.ndarray
    expected: np.ndarray  # of `twin`
    slopes: np.ndarray
    doubts: np.ndarray
    unit: float

    @classmethod
    def of(cls, threshold: float, batches: Sequence[tuple[np.ndarray, np.ndarray, Control]]) -> "Pairs":
        """From each batch's scores, log-weights and control."""
        scores, log_weights, twin_scores, expected, doubts = np.hstack([[*batch[:2], *batch[2]] for batch in batches])
        fails = np.array([scores, twin_scores]) > threshold
        unit = math.exp(log_weights[fails.any(axis=0)].max(initial=-700.0))
        unit = max(unit, expected.max())
        real, twin = np.exp(np.where(fails, log_weights - math.log(unit), -np.inf))
        ends = np.cumsum([len(batch[0]) for batch in batches])
        expected = expected / unit
        slopes = [
            _slopes(real[:end], twin[:end], expected[:end])[first:]
            for first, end in zip([0, *ends], ends, strict=False)
        ]
        return cls(real, twin, expected, np.concatenate(slopes), doubts / unit, unit)

    def part(self, rows: slice) -> "Pairs":
        return Pairs(
            self.real[rows], self.twin[rows], self.expected[rows], self.slopes[rows], self.doubts[rows], self.unit
        )

    def mean(self) -> Mean:
        real, n = self.real, len(self.real)
        if not real.any():
            return Mean(0.0, math.inf, 0.0, 0)
        terms = real - self.slopes * (self.twin - self.expected)
        disputed = _disputed(real, self.twin)
        # The square of their sum, less the terms that the sample's variance has already.
        unseen = (UNSEEN * (real[real > 0] ** 2).mean() + disputed.sum() ** 2 - disputed @ disputed) / n**2
        variance = terms.var(ddof=1) / n + self.slopes.mean() ** 2 * unseen if n > 1 else math.inf
        variance += self.doubts.mean() ** 2
        if disputed.any() and self.shortfall > USUAL_SHORTFALL:
            variance += (terms - real).mean() ** 2
        value = terms.mean() if terms.mean() > 0 else real.mean()
        size = real.sum() ** 2 / (real @ real)
        return Mean(float(self.unit * value), self.unit * math.sqrt(variance), float(size), int((real > 0).sum()))

    @property
    def missed_share(self) -> float:
        """Of the real failures' weight: that whose twins were safe."""
        return float(self.real[self.twin == 0].sum() / self.real.sum())

    @property
    def shortfall(self) -> float:
        """How far the twins' estimate of the surrogate lies below its own, in standard errors."""
        gaps = self.expected - self.twin
        return float(gaps.mean() * math.sqrt(len(gaps)) / max(gaps.std(), 1e-12))


def _disputed(real: np.ndarray, twin: np.ndarray) -> np.ndarray:
    return np.abs(real - twin) * np.where(twin > 0, UNSEEN_SHARES[1], UNSEEN_SHARES[0])


def _slopes(real: np.ndarray, twin: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each episode's b gives the least error on all the others, since one that it had a say in would be a bias."""
    n, controls = max(len(real) - 1, 1), twin - expected

    def others(terms: np.ndarray) -> np.ndarray:
        return (terms.sum() - terms) / n

    covariances = others(real * controls) - others(real) * others(controls)
    disputed = _disputed(real, twin)
    spreads = (others(controls**2) - others(controls) ** 2).clip(min=0)
    # Twins that part from their episodes, and fall short of the surrogate, have a tail that the sample lacks.
    lacking = (-math.sqrt(n) * others(controls) - USUAL_SHORTFALL * np.sqrt(spreads)).clip(min=0)
    variances = spreads + n * others(disputed) ** 2 - others(disputed**2) + (others(disputed > 0) > 0) * lacking**2
    is_known = variances > 1e-12 * (controls**2).mean()
    return np.divide(covariances, variances, out=np.zeros(len(real)), where=is_known).clip(0, 1)
