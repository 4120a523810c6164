"""Discrete distributions with too many values to be categories, by tables whose two tails keep their digits."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from rare_gym.nominal import families

# Tried in turn until the probabilities add up: how many are summed one by one, and knots for each doubling beyond.
RESOLUTIONS = ((2**12, 32), (2**16, 128), (2**20, 512))
MASS_TOLERANCES = (1e-6, 1e-4)  # the second at the finest, since SciPy's own digits may end there
LOG_LEAST_TAIL = math.log(1e-40)
LARGEST = 1e280
LogPmf = Callable[[np.ndarray], np.ndarray]


class StepFunction:
    """The distribution function of sorted values.

    :param beyond: the probability above the last of them.
    """

    def __init__(self, values: np.ndarray, probs: np.ndarray, beyond: float = 0.0) -> None:
        self.values = values
        self.total = probs.sum() + beyond
        self._below = np.append(0.0, probs.cumsum())  # each value
        self._from = np.append(probs[::-1].cumsum()[::-1], 0.0) + beyond  # each value upwards

    def places(self, normals: np.ndarray) -> np.ndarray:
        """Of each normal's quantile among the values; one past them for what lies beyond."""
        tails = special.ndtr(-np.abs(normals))
        return np.where(normals > 0, (-self._from[1:]).searchsorted(-tails), self._below[1:].searchsorted(tails))

    def quantiles(self, normals: np.ndarray) -> np.ndarray:
        return self.values.take(self.places(normals), mode="clip")

    def below(self, value: float) -> float:
        return float(self._below[self.values.searchsorted(value)])

    def above(self, value: float) -> float:
        return float(self._from[self.values.searchsorted(value, "right")])


class Measured:
    """A long table of values, such as measurements. As quantiles of a normal, its neighbours are learned together."""

    def __init__(self, table: Any) -> None:
        values, probs = (families.category_tables(table) or [])[0]
        self._probs = probs[probs > 0] / probs.sum()
        self._steps = StepFunction(values[probs > 0].astype(np.float64), self._probs)

    def actions(self, normals: np.ndarray) -> np.ndarray:
        return self._steps.quantiles(normals)

    def log_density(self, normals: np.ndarray) -> np.ndarray:
        return np.log(self._probs.take(self._steps.places(normals), mode="clip")).sum(axis=1)

    def mass_outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.array([self._steps.below(a) + self._steps.above(b) for a, b in zip(low, high, strict=True)])


class SummedCounts(StepFunction):
    """Integers from `low`, summed one by one and then between knots, where the probabilities follow a power law."""

    def __init__(self, log_pmf: LogPmf, low: float, high: float, n_summed: int, n_knots: int) -> None:
        values = low + np.arange(min(n_summed, high - low + 1))
        self._origin = low - 1
        self._log_knots = self._log_tails = np.empty(0)
        if high > values[-1]:
            knots = _knots(n_summed + 1, high - self._origin, n_knots)
            knots, tails = _power_law_tails(knots, log_pmf(self._origin + knots), is_last=math.isfinite(high))
            # Half a step below, where a sum meets its integral.
            self._log_knots, self._log_tails = np.log(knots[tails > 0] - 0.5), np.log(tails[tails > 0])
        super().__init__(values, np.exp(log_pmf(values)), np.exp(self._log_tails[:1]).sum())

    def quantiles(self, normals: np.ndarray) -> np.ndarray:
        near = super().quantiles(normals)
        if not len(self._log_knots):
            return near
        far = np.exp(np.interp(-special.log_ndtr(-normals), -self._log_tails, self._log_knots))
        return np.where(self.places(normals) < len(self.values), near, self._origin + np.floor(far + 0.5))

    def below(self, value: float) -> float:
        return super().below(value) if value <= self.values[-1] else 1 - self.above(math.ceil(value) - 1)

    def above(self, value: float) -> float:
        if value <= self.values[-1] or not len(self._log_knots):
            return super().above(value)
        place = np.log(np.floor(value) - self._origin + 0.5)
        return float(np.exp(np.interp(place, self._log_knots, self._log_tails, right=-np.inf)))


def _knots(first: int, last: float, n_knots: int) -> np.ndarray:
    """They lie close together at both ends."""
    distances = np.round(np.exp2(np.arange(0, math.log2(min(last, LARGEST)), 1 / n_knots)))
    knots = np.unique([first, *distances, *(last + 1 - distances)])
    return knots[(knots >= first) & np.isfinite(knots)]


def _power_law_tails(knots: np.ndarray, log_probs: np.ndarray, is_last: bool) -> tuple[np.ndarray, np.ndarray]:
    """Knots k, and the sum of p from each upwards: the integral of p, plus half of p at both ends."""
    heights = log_probs + np.log(knots)  # of the integrand over log k
    n_kept = min(np.flatnonzero(heights > LOG_LEAST_TAIL).max(initial=-1) + 2, len(knots))
    knots, heights = knots[:n_kept], np.fmax(heights[:n_kept], 10 * LOG_LEAST_TAIL)
    if n_kept < 2:
        return knots, np.zeros(1)
    widths = np.diff(np.log(knots))
    falls = -np.diff(heights)
    cells = np.exp(np.maximum(heights[:-1], heights[1:])) * widths * special.exprel(-np.abs(falls))
    rest = np.exp(heights[-1]) * (0.5 / knots[-1] if is_last else widths[-1] / max(falls[-1], 1e-9))
    return knots, np.append(cells, rest)[::-1].cumsum()[::-1] + np.exp(heights) / knots / 2


def summed_counts(distribution: Any, shape: tuple[int, ...]) -> list[SummedCounts] | None:
    """For each coordinate, or None. SciPy's own search adds up all the probabilities below each value that it tries."""
    low, high = (np.broadcast_to(end, shape).astype(np.float64).ravel() for end in distribution.support())
    if not np.isfinite(low).all():
        return None

    def log_pmf_of(coordinate: int) -> LogPmf:
        def log_pmf(values: np.ndarray) -> np.ndarray:
            return distribution.logpmf(values.reshape(-1, *[1] * len(shape))).reshape(len(values), -1)[:, coordinate]

        return log_pmf

    found = []
    with np.errstate(all="ignore"):
        for coordinate, ends in enumerate(zip(low, high, strict=True)):
            exact = [one for one in RESOLUTIONS if ends[1] - ends[0] < one[0]]
            for resolution in exact or RESOLUTIONS:
                table = SummedCounts(log_pmf_of(coordinate), *ends, *resolution)
                if abs(table.total - 1) < MASS_TOLERANCES[resolution is RESOLUTIONS[-1]]:
                    found.append(table)
                    break
            else:
                return None
    return found
