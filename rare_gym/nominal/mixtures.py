"""Mixtures and kernel densities by a table of their distribution function, which has no inverse in closed form."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special, stats

from rare_gym.nominal.tails import MAX_NORMAL

# Linear interpolation between these is good to about 1e-4 of a tail probability.
POINTS_PER_DEVIATION = 256
POINTS_PER_BANDWIDTH = 64
KERNEL_REACH = 38  # bandwidths; beyond this a kernel's tail underflows
POINTS_AT_ONCE = 256
# By distribution, and then by bandwidth, which is all that can be changed in one.
_tables: WeakKeyDictionary[Any, dict[float, tuple[np.ndarray, np.ndarray]]] = WeakKeyDictionary()


def is_mixture(distribution: Any) -> bool:
    return isinstance(distribution, stats.gaussian_kde) or type(distribution).__name__ == "Mixture"


class Tabulated:
    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        self._bandwidth = 0.0
        self._is_kde = isinstance(distribution, stats.gaussian_kde)
        if self._is_kde:
            order = np.argsort(distribution.dataset[0])
            self._centres = distribution.dataset[0, order]
            self._weights = distribution.weights[order]
            self._bandwidth = float(np.sqrt(distribution.covariance[0, 0]))
        elif np.isnan(self._tails(np.zeros(1))).any():
            raise ValueError("The mixture has a component with an invalid parameter.")

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Built late, since most copies are never asked, and once, since a nominal function may return it often."""
        tables = _tables.setdefault(self._distribution, {})
        if self._bandwidth not in tables:
            tables[self._bandwidth] = self._tabulate()
        return tables[self._bandwidth]

    def _tabulate(self) -> tuple[np.ndarray, np.ndarray]:
        """Normal deviates and their quantiles."""
        with np.errstate(all="ignore"):
            values = self._points()
            values = np.unique(values[np.isfinite(values)])
            below, above = self._tails(values)
            deviates = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        known = np.isfinite(deviates)
        return np.maximum.accumulate(deviates[known]), values[known]

    def _points(self) -> np.ndarray:
        if self._is_kde:
            near = np.unique(np.round(self._centres / self._bandwidth))
            cells = np.unique(np.add.outer(near, np.arange(-KERNEL_REACH, KERNEL_REACH)))
            return self._bandwidth * np.add.outer(cells, np.arange(POINTS_PER_BANDWIDTH) / POINTS_PER_BANDWIDTH).ravel()
        tails = special.ndtr(-np.arange(0, MAX_NORMAL, 1 / POINTS_PER_DEVIATION))
        return np.concatenate([f(tails) for part in self._distribution.components for f in (part.icdf, part.iccdf)])

    def _tails(self, values: np.ndarray) -> np.ndarray:
        """The probabilities below and above each of the sorted values."""
        if not self._is_kde:
            return np.array([self._distribution.cdf(values), self._distribution.ccdf(values)])
        parts = []
        reach = KERNEL_REACH * self._bandwidth
        for some in np.array_split(values, -(-len(values) // POINTS_AT_ONCE)):
            first, last = self._centres.searchsorted([some[0] - reach, some[-1] + reach])
            # Only the smaller tail needs its own digits.
            side = 1.0 if self._weights[self._centres < some[0]].sum() < 0.5 else -1.0
            tail = special.ndtr(side * (some[:, None] - self._centres[first:last]) / self._bandwidth)
            tail = (
                tail @ self._weights[first:last] + (self._weights[:first] if side > 0 else self._weights[last:]).sum()
            )
            parts.append([tail, 1 - tail] if side > 0 else [1 - tail, tail])
        return np.hstack(parts)

    def actions(self, normals: np.ndarray) -> np.ndarray:
        return np.interp(normals, *self._table)

    def log_density(self, normals: np.ndarray) -> np.ndarray:
        if not self._is_kde:
            return self._distribution.logpdf(self.actions(normals)).sum(axis=1)
        # From the table's slope, since the kernel density's own would visit every data point for every draw.
        deviates, values = self._table
        slopes = np.interp(normals, deviates, np.gradient(deviates, values))
        return (stats.norm.logpdf(normals) + np.log(slopes.clip(1e-300))).sum(axis=1)

    def mass_outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.array([self._tails(low[[i]])[0, 0] + self._tails(high[[i]])[1, 0] for i in range(len(low))])
