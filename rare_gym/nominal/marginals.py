"""SciPy distributions as maps from standard normals to action coordinates."""

import math
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
from scipy import special, stats

from rare_gym.nominal import families
from rare_gym.nominal.covariance import covariance_root, log_volume
from rare_gym.nominal.discrete import Measured, summed_counts
from rare_gym.nominal.mixtures import Tabulated, is_mixture
from rare_gym.nominal.tails import MAX_NORMAL, TRUSTED, FarTail, integer_quantiles

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
INVALID = "The nominal has an invalid parameter: NaN, or a scale that is not above 0."
UNSUMMABLE = (
    "The probabilities of a discrete nominal do not add up to 1, or lie on too many values to be summed. Give it a "
    "_cdf, or give a continuous distribution and round its values."
)


def _scipy_quantiles(distribution: Any, deviates: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Each side goes through its own tail, where small probabilities keep their digits."""
    tail = special.ndtr(-deviates)
    if deviates.ndim > 1:
        return np.where(
            upper, distribution.isf(np.where(upper, tail, 0.5)), distribution.ppf(np.where(upper, 0.5, tail))
        )
    values = np.empty(deviates.shape)
    for side, inverse in ((upper, distribution.isf), (~upper, distribution.ppf)):
        if side.any():
            values[side] = inverse(tail[side])
    return values


class Marginal:
    """Independent coordinates of one SciPy family, by the inverse distribution function."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = families.as_frozen(distribution)
        self._shape = families.parameter_shape(distribution)
        if not np.isfinite(self._distribution.median()).all():
            raise ValueError(INVALID)

    def actions(self, normals: np.ndarray) -> np.ndarray:
        shaped = normals.reshape(-1, *self._shape)
        deviates = np.minimum(np.abs(shaped), MAX_NORMAL)
        upper = shaped > 0
        far = deviates > TRUSTED
        if not far.any():
            return _scipy_quantiles(self._distribution, deviates, upper).reshape(normals.shape)
        keys = 2 * np.arange(math.prod(self._shape)).reshape(self._shape) + upper
        groups = [(self._tail(int(key)), far & (keys == key)) for key in np.unique(keys[far])]
        asked = deviates.copy()
        for tail, members in groups:
            asked[members] = np.minimum(deviates[members], tail.limit(deviates[members].max()))
        values = _scipy_quantiles(self._distribution, asked, upper)
        for tail, members in groups:
            values[members] = tail.mended(deviates[members], values[members])
        return values.reshape(normals.shape)

    @cached_property
    def _tails(self) -> dict[int, FarTail]:
        """By twice the coordinate, plus one for the upper tail."""
        return {}

    def _tail(self, key: int) -> FarTail:
        if key not in self._tails:
            self._tails[key] = FarTail(self._distribution, self._shape, key // 2, bool(key % 2))
        return self._tails[key]

    def log_density(self, normals: np.ndarray) -> np.ndarray:
        values = self.actions(normals).reshape(-1, *self._shape)
        return self._distribution.logpdf(values).reshape(normals.shape).sum(axis=1)

    def mass_outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        below, above = (ends.reshape(-1, *self._shape) for ends in (low, high))
        return (self._distribution.cdf(below) + self._distribution.sf(above)).ravel()


class Counts:
    """A discrete family with too many values to be categories."""

    def __init__(self, distribution: Any) -> None:
        self._distribution, self.loc = families.on_integers(distribution)
        self._shape = families.parameter_shape(distribution)
        self._has_inverse = families.has_own_inverse(distribution)
        if np.isnan(self._distribution.cdf(0) + self.loc).any():
            raise ValueError(INVALID)
        self._tables = None if self._has_inverse else summed_counts(self._distribution, self._shape)
        if self._tables is None and not (self._has_inverse or families.has_own_cdf(distribution)):
            raise ValueError(UNSUMMABLE)

    def _integers(self, normals: np.ndarray) -> np.ndarray:
        shaped = normals.reshape(-1, *self._shape)
        if self._tables:
            columns = zip(self._tables, shaped.reshape(len(shaped), -1).T, strict=True)
            return np.column_stack([table.quantiles(column) for table, column in columns]).reshape(shaped.shape)
        if not self._has_inverse:
            return integer_quantiles(self._distribution, shaped)
        values = _scipy_quantiles(self._distribution, np.minimum(np.abs(shaped), TRUSTED), shaped > 0)
        far = (np.abs(shaped) > TRUSTED).reshape(len(shaped), -1).any(axis=1)
        if far.any():
            values[far] = integer_quantiles(self._distribution, shaped[far])
        return values

    def actions(self, normals: np.ndarray) -> np.ndarray:
        return (self._integers(normals) + self.loc).reshape(normals.shape)

    def log_density(self, normals: np.ndarray) -> np.ndarray:
        return self._distribution.logpmf(self._integers(normals)).reshape(normals.shape).sum(axis=1)

    def mass_outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        below, above = (ends.reshape(-1, *self._shape) - self.loc for ends in (low, high))
        if self._tables:
            ends = zip(cycle(self._tables), below.ravel(), above.ravel())
            return np.array([table.below(first) + table.above(last) for table, first, last in ends])
        return (self._distribution.cdf(np.ceil(below) - 1) + self._distribution.sf(np.floor(above))).ravel()

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        """Of values (n, coordinates)."""
        return self._distribution.pmf(values.reshape(-1, *self._shape) - self.loc).reshape(values.shape)


class Normal:
    """mean + scale * z. The scale is a vector, or for correlated coordinates a square root of the covariance."""

    def __init__(self, mean: np.ndarray, scale: np.ndarray) -> None:
        self._mean = mean
        self._scale = scale
        self._correlated = scale.ndim == 2
        self.root = scale if self._correlated else None
        if not (np.isfinite(mean).all() and np.isfinite(scale).all() and (self._correlated or (scale >= 0).all())):
            raise ValueError("The normal nominal has an invalid parameter: NaN, infinity or a negative scale.")
        self.deviation = np.linalg.norm(scale, axis=1) if self._correlated else scale

    def actions(self, normals: np.ndarray) -> np.ndarray:
        return self._mean + (normals @ self._scale.T if self._correlated else normals * self._scale)

    def log_density(self, normals: np.ndarray) -> np.ndarray:
        # A direction without noise is certain, and adds nothing.
        if self._correlated:
            terms = -0.5 * normals**2 - LOG_SQRT_2PI
            return terms @ self._scale.any(axis=0) - log_volume(self._scale)
        terms = -0.5 * normals**2 - LOG_SQRT_2PI - np.log(np.where(self._scale > 0, self._scale, 1.0))
        return (terms * (self._scale > 0)).sum(axis=1)

    def mass_outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            tails = special.ndtr(np.array([low - self._mean, self._mean - high]) / self.deviation)
        return np.nan_to_num(tails).sum(axis=0)


class Coupled:
    """Each marginal's own map, from normals that the copula has correlated."""

    def __init__(self, copula: families.Copula) -> None:
        self._marginals = [transform_for(marginal) for marginal in copula.marginals]
        variances, axes = np.linalg.eigh(copula.normal_correlation)
        # The symmetric root, under which each normal of a draw moves mostly its own input.
        self.root = axes * np.sqrt(variances) @ axes.T
        self._log_volume = 0.5 * np.log(variances).sum()

    def actions(self, normals: np.ndarray) -> np.ndarray:
        own = normals @ self.root
        return np.hstack([marginal.actions(own[:, [i]]) for i, marginal in enumerate(self._marginals)])

    def log_density(self, normals: np.ndarray) -> np.ndarray:
        own = normals @ self.root
        of_copula = 0.5 * (own**2 - normals**2).sum(axis=1) - self._log_volume
        return of_copula + sum(marginal.log_density(own[:, [i]]) for i, marginal in enumerate(self._marginals))

    def mass_outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.concatenate([one.mass_outside(low[[i]], high[[i]]) for i, one in enumerate(self._marginals)])


Transform = Marginal | Counts | Measured | Normal | Tabulated | Coupled


def root_of(transform: Transform) -> np.ndarray | None:
    """The matrix that correlates a draw's normals, if any does."""
    return transform.root if isinstance(transform, Normal | Coupled) else None


def transform_for(distribution: Any) -> Transform:
    if isinstance(distribution, families.Copula):
        return Coupled(distribution)
    if families.is_multivariate_normal(distribution):
        return Normal(distribution.mean, covariance_root(np.asarray(distribution.cov, dtype=np.float64)))
    if families.is_constant(distribution):
        return _independent_normals(distribution, 0.0)
    if families.table_in(distribution) is not None:
        return Measured(distribution)
    if families.is_frozen(distribution) and distribution.dist.name == "vonmises":
        # Its density repeats along the whole line. One turn about its centre is all of the distribution.
        return Marginal(stats.vonmises_line(*distribution.args, **distribution.kwds))
    if families.is_frozen(distribution) and distribution.dist.name == "norm":
        given = dict(zip(("loc", "scale"), distribution.args, strict=False)) | distribution.kwds
        return _independent_normals(given.get("loc", 0.0), given.get("scale", 1.0))
    if type(distribution) is getattr(stats, "Normal", None):
        return _independent_normals(distribution.mu, distribution.sigma)
    if is_mixture(distribution):
        return Tabulated(distribution)
    return Counts(distribution) if families.is_discrete(distribution) else Marginal(distribution)


def _independent_normals(mean: Any, scale: Any) -> Normal:
    return Normal(*(part.astype(np.float64).ravel() for part in np.broadcast_arrays(mean, scale)))
