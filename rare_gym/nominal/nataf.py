"""Nataf's correction: the correlation of two standard normals that gives their variables a wanted one.

By Mehler's formula, the variables' correlation is the sum of a_k b_k r^k, where r is the normals' correlation, and a
and b are the standardised variables' coefficients in orthonormal Hermite polynomials.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, stats

from rare_gym.nominal.marginals import transform_for

# An even grid, since Gauss's nodes are too sparse for a density with kinks or gaps.
GRID = np.linspace(-20, 20, 2001)
ROOT_WEIGHTS = np.sqrt(stats.norm.pdf(GRID) * (GRID[1] - GRID[0]))
DEGREE = 400
FAR = np.abs(GRID) > 18
MAX_FAR_VARIANCE = 1e-4  # as a share; with more out there, the variance is infinite or as good as


@cache
def _hermite_basis() -> np.ndarray:
    """From degree 1, times the root of each point's weight."""
    rows = [ROOT_WEIGHTS, GRID * ROOT_WEIGHTS]
    for degree in range(1, DEGREE):
        rows.append((GRID * rows[-1] - math.sqrt(degree) * rows[-2]) / math.sqrt(degree + 1))
    return np.array(rows[1:])


class Profile:
    """One variable as a function of its standard normal."""

    def __init__(self, distribution: Any) -> None:
        values = transform_for(distribution).actions(GRID[:, None])[:, 0]
        with np.errstate(all="ignore"):
            centred = (values - values @ ROOT_WEIGHTS**2) * ROOT_WEIGHTS
            self._unit = centred / np.linalg.norm(centred)
        self.has_variance = bool(self._unit.any() and self._unit[FAR] @ self._unit[FAR] < MAX_FAR_VARIANCE)
        self._coefficients = _hermite_basis() @ np.nan_to_num(self._unit)

    def range_with(self, other: "Profile") -> tuple[float, float]:
        """The correlations where one falls as the other rises, and where they rise together. None lie beyond."""
        return float(self._unit @ other._unit[::-1]), float(self._unit @ other._unit)

    def normal_correlation(self, other: "Profile", wanted: float) -> float:
        """For a correlation within the range."""
        terms = self._coefficients * other._coefficients
        powers = np.arange(1, DEGREE + 1)
        low, high = self.range_with(other)

        def excess(r: float) -> float:
            return ({-1.0: low, 1.0: high}[r] if abs(r) == 1 else terms @ r**powers) - wanted

        return optimize.brentq(excess, -1.0, 1.0, xtol=1e-13)
