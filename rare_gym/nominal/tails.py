"""Quantiles far out in a tail, where many of SciPy's inverse functions lose their digits or return nonsense."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

TRUSTED = 4.0  # standard deviations; up to here SciPy's inverse is taken as it is
MAX_NORMAL = 37.0  # beyond this the normal tail underflows
CHECK_STEP = 0.5
CHECK_TOLERANCE = 1e-4
# Logarithms of the distance outwards: fine where light tails end, then coarse, which is exact for a power law.
LOG_DISTANCES = np.concatenate([np.arange(0, 10, 0.01), np.arange(10, 700, 0.25)])
MAX_DOUBLINGS = 53


class FarTail:
    """One tail of one coordinate of a continuous distribution, by the normal deviate of equal probability.

    SciPy's inverse is used as far out as its distribution function leads back. The rest comes from
    integrating the density, which keeps its digits.
    """

    def __init__(self, distribution: Any, shape: tuple[int, ...], coordinate: int, upper: bool) -> None:
        self._distribution = distribution
        self._shape = shape
        self._coordinate = coordinate
        self._sign = 1.0 if upper else -1.0
        self._inverse, self._forward = ("isf", "sf") if upper else ("ppf", "cdf")
        self._end = float(np.broadcast_to(distribution.support()[upper], shape).flat[coordinate])
        self._checked = [self._at(self._inverse, special.ndtr(-TRUSTED))[0]]  # at TRUSTED, then each CHECK_STEP
        self._table: tuple[np.ndarray, np.ndarray] | None = None

    def limit(self, deviate: float) -> float:
        """How far SciPy's inverse can be used. It is checked only as far as needed, since it may be slow."""
        while self._table is None and self._reach < deviate:
            if (value := self._verified(self._reach + CHECK_STEP)) is None:
                self._table = self._integrate()
            else:
                self._checked.append(value)
        return self._reach

    def mended(self, deviates: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The quantiles, given SciPy's `values` for the deviates up to the limit."""
        checked = self._sign * np.array(self._checked)
        steps = np.minimum((deviates - TRUSTED) / CHECK_STEP, len(checked) - 1)
        nearer = checked[np.floor(steps).astype(int)]
        further = checked[np.ceil(steps).astype(int)]
        values = self._sign * np.fmin(np.fmax(self._sign * values, nearer), further)
        if self._table is None:
            return values
        return np.where(deviates > self._reach, self._outwards(np.interp(deviates, *self._table))[0], values)

    @property
    def _reach(self) -> float:
        return TRUSTED + CHECK_STEP * (len(self._checked) - 1)

    def _at(self, method: str, points: Any) -> np.ndarray:
        column = np.reshape(points, (-1,) + (1,) * len(self._shape))
        with np.errstate(all="ignore"):
            return np.reshape(getattr(self._distribution, method)(column), (len(column), -1))[:, self._coordinate]

    def _verified(self, deviate: float) -> float | None:
        tail = special.ndtr(-deviate)
        try:
            value = self._at(self._inverse, tail)[0]
            found = self._at(self._forward, value)[0]
        except (ArithmeticError, ValueError, RuntimeError):
            return None
        at_end = math.isfinite(self._end) and math.isclose(value, self._end, rel_tol=1e-9)
        right = at_end or math.isclose(found, tail, rel_tol=CHECK_TOLERANCE)
        return value if right and self._sign * (value - self._checked[-1]) >= 0 else None

    def _outwards(self, log_distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points from the last checked quantile towards the end of the support, and the log of their spacing."""
        start = self._checked[-1]
        room = abs(self._end - start)
        with np.errstate(all="ignore"):
            distances = self._scale * np.expm1(log_distances)
            squeeze = 1 + distances / room
            points = start + self._sign * distances if math.isinf(room) else self._end - self._sign * room / squeeze
            return np.where(log_distances > 0, points, start), log_distances - 2 * np.log(squeeze)

    def _integrate(self) -> tuple[np.ndarray, np.ndarray]:
        """Deviates and their log-distances. Within a cell the integrand is taken to be exponential."""
        log_tail = special.log_ndtr(-self._reach)
        self._scale = float(np.exp(min(log_tail - self._at("logpdf", self._checked[-1])[0], 700.0)))
        points, log_spacings = self._outwards(LOG_DISTANCES)
        heights = self._at("logpdf", points) + log_spacings
        usable = np.isfinite(heights) & (heights > heights[0] - 2 * MAX_NORMAL**2)
        if math.isfinite(self._end):
            usable &= np.abs(points - self._end) > 1e-12 * abs(self._end)
        heights = heights[np.logical_and.accumulate(usable)]
        if len(heights) < 2:
            return np.array([self._reach]), np.zeros(1)
        widths = np.diff(LOG_DISTANCES[: len(heights)])
        falls = -np.diff(heights)
        cells = np.maximum(heights[:-1], heights[1:]) + np.log(widths * special.exprel(-np.abs(falls)))
        rest = heights[-1] + math.log(widths[-1] / max(falls[-1], 1e-3))
        beyond = np.logaddexp.accumulate(np.append(cells, rest)[::-1])[::-1]
        return -special.ndtri_exp(log_tail + beyond - beyond[0]), LOG_DISTANCES[: len(heights)]


def integer_quantiles(distribution: Any, normals: np.ndarray) -> np.ndarray:
    """The least integer whose distribution function reaches each normal's, by bisection on the nearer tail."""
    tails = special.ndtr(-np.minimum(np.abs(normals), MAX_NORMAL))

    def reached(values: np.ndarray) -> np.ndarray:
        return np.where(normals > 0, distribution.sf(values) <= tails, distribution.cdf(values) >= tails)

    origin = np.broadcast_to(np.clip(0.0, *distribution.support()), normals.shape)
    low = _expanded(origin, -1.0, lambda values: ~reached(values))
    high = _expanded(origin, 1.0, reached)
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        enough = reached(middle) | (middle == high)
        low = np.where(enough, low, middle)
        high = np.where(enough, middle, high)
    return high


def _expanded(origin: np.ndarray, step: float, far_enough: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    values = origin + step
    for _ in range(MAX_DOUBLINGS - 1):
        if (done := far_enough(values)).all():
            break
        step *= 2
        values = np.where(done, values, origin + step)
    return values
