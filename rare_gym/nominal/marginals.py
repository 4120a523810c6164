"""SciPy distributions as maps from standard normals to action coordinates."""

import math
from typing import Any

import numpy as np
from scipy import special, stats

MAX_CATEGORIES = 256
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# Beyond this the normal tail underflows, and an inverse distribution function would give infinity.
MAX_NORMAL = 37.0


def is_univariate(candidate: Any) -> bool:
    frozen = isinstance(getattr(candidate, "dist", None), stats.rv_continuous | stats.rv_discrete)
    return frozen or isinstance(candidate, stats.rv_histogram) or _is_table(candidate)


def is_multivariate_normal(candidate: Any) -> bool:
    return type(candidate).__name__ == "multivariate_normal_frozen"


def is_distribution(candidate: Any) -> bool:
    return is_univariate(candidate) or is_multivariate_normal(candidate)


def _is_table(candidate: Any) -> bool:
    return isinstance(candidate, stats.rv_discrete) and hasattr(candidate, "xk")


def parameter_shape(distribution: Any) -> tuple[int, ...]:
    """The shape of one sample."""
    if is_multivariate_normal(distribution):
        return (distribution.dim,)
    parameters = [*getattr(distribution, "args", ()), *getattr(distribution, "kwds", {}).values()]
    return np.broadcast_shapes(*map(np.shape, parameters))


def broadcast_to(distribution: Any, shape: tuple[int, ...]) -> list[Any]:
    """Distributions that, side by side, cover the flattened coordinates of `shape`."""
    own_shape, size = parameter_shape(distribution), math.prod(shape)
    if is_univariate(distribution) and not own_shape:
        return [distribution] * size
    if own_shape in (shape, (size,)):
        return [distribution]
    if is_univariate(distribution):
        try:
            args = [np.broadcast_to(value, shape) for value in distribution.args]
            kwds = {name: np.broadcast_to(value, shape) for name, value in distribution.kwds.items()}
            return [distribution.dist(*args, **kwds)]
        except ValueError:
            pass
    raise ValueError(
        f"The distribution has shape {own_shape}, which does not fit the shape {shape} it must cover. "
        "Give it scalar parameters, or parameters of that shape."
    )


def category_tables(distribution: Any) -> list[tuple[np.ndarray, np.ndarray]] | None:
    """Values and probabilities of each coordinate, for a discrete distribution with few values; else None."""
    if not is_univariate(distribution) or not hasattr(distribution, "pmf"):
        return None
    if _is_table(distribution):
        return [(distribution.xk, distribution.pk)]
    if _is_table(distribution.dist):
        return [(distribution.dist.xk - distribution.dist.xk[0] + distribution.support()[0], distribution.dist.pk)]
    shape = parameter_shape(distribution)
    low, high = (np.broadcast_to(end, shape) for end in distribution.support())
    if not np.max(high - low) < MAX_CATEGORIES:
        return None
    values = np.add.outer(np.arange(int(np.max(high - low)) + 1), low)
    probs = distribution.pmf(values).reshape(len(values), -1)
    values = np.minimum(values, high).reshape(len(values), -1)
    return list(zip(values.T, probs.T, strict=True))


class Marginal:
    """Independent coordinates of one SciPy family, by the inverse distribution function."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        self._shape = parameter_shape(distribution)
        if not np.isfinite(distribution.median()).all():
            raise ValueError("The nominal has an invalid parameter: NaN, or a scale that is not above 0.")

    def _shaped(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(-1, *self._shape)

    def actions(self, normals: np.ndarray) -> np.ndarray:
        shaped = self._shaped(normals)
        # Each side goes through its own tail, where small probabilities keep their digits.
        tail = special.ndtr(-np.minimum(np.abs(shaped), MAX_NORMAL))
        upper = shaped > 0
        if self._shape:
            values = np.where(upper, self._distribution.isf(tail), self._distribution.ppf(tail))
        else:
            values = np.empty(shaped.shape)
            for side, inverse in ((upper, self._distribution.isf), (~upper, self._distribution.ppf)):
                if side.any():
                    values[side] = inverse(tail[side])
        if not np.isfinite(values).all():
            # Some families lose the far tail to rounding; the last quantile they can tell stands in.
            last = np.where(upper, self._distribution.isf(1e-15), self._distribution.ppf(1e-15))
            values = np.where(np.isfinite(values), values, last)
        return values.reshape(normals.shape)

    def log_density(self, normals: np.ndarray) -> np.ndarray:
        density = getattr(self._distribution, "logpmf" if hasattr(self._distribution, "pmf") else "logpdf")
        return density(self._shaped(self.actions(normals))).reshape(normals.shape).sum(axis=1)

    def mass_outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        below = self._distribution.cdf(self._shaped(np.nextafter(low, -np.inf)))
        return (below + self._distribution.sf(self._shaped(high))).ravel()


class Normal:
    """mean + scale * z. The scale is a vector, or for correlated coordinates a square root of the covariance."""

    def __init__(self, mean: np.ndarray, scale: np.ndarray) -> None:
        self._mean, self._scale = mean, scale
        self._correlated = scale.ndim == 2
        if not (np.isfinite(mean).all() and np.isfinite(scale).all() and (self._correlated or (scale >= 0).all())):
            raise ValueError("The normal nominal has an invalid parameter: NaN, infinity or a negative scale.")
        self._deviation = np.linalg.norm(scale, axis=1) if self._correlated else scale

    def actions(self, normals: np.ndarray) -> np.ndarray:
        return self._mean + (normals @ self._scale.T if self._correlated else normals * self._scale)

    def log_density(self, normals: np.ndarray) -> np.ndarray:
        stretch = np.linalg.norm(self._scale, axis=0) if self._correlated else self._scale
        # A direction without noise is certain, and adds nothing.
        terms = -0.5 * normals**2 - LOG_SQRT_2PI - np.log(np.where(stretch > 0, stretch, 1.0))
        return (terms * (stretch > 0)).sum(axis=1)

    def mass_outside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            tails = special.ndtr(np.array([low - self._mean, self._mean - high]) / self._deviation)
        return np.nan_to_num(tails).sum(axis=0)


def transform_for(distribution: Any) -> Marginal | Normal:
    if is_multivariate_normal(distribution):
        variances, axes = np.linalg.eigh(distribution.cov)
        return Normal(distribution.mean, axes * np.sqrt(variances.clip(0)))
    if getattr(getattr(distribution, "dist", None), "name", None) == "norm":
        given = dict(zip(("loc", "scale"), distribution.args, strict=False)) | distribution.kwds
        mean, scale = np.broadcast_arrays(given.get("loc", 0.0), given.get("scale", 1.0))
        return Normal(mean.astype(np.float64).ravel(), scale.astype(np.float64).ravel())
    return Marginal(distribution)
