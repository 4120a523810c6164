"""NumPy's distributions as rising functions of standard normals.

Each has the name and the parameters of its method of `numpy.random.Generator`, after the normals. The parameters have
been checked by NumPy.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special, stats

BELOW_ONE = 1 - 2.0**-53
LEAST_UNIFORM = 1e-300
MAX_INTEGERS = 2**16  # a float32 normal would reach those of a wider range unevenly; it is mostly for a seed
MAX_TABLE = 1_000  # of a count's distribution function, kept since SciPy's quantiles take a hundred times as long

QUANTILES: dict[str, Callable[..., Any]] = {}


def _served(function: Callable[..., Any]) -> Callable[..., Any]:
    QUANTILES[function.__name__] = function
    return function


def uniforms(z: Any) -> Any:
    return np.minimum(special.ndtr(z), BELOW_ONE)


def _exponentials(z: Any) -> Any:
    return -special.log_ndtr(-z)


def _from_either_tail(z: Any, lower: Callable[..., Any], upper: Callable[..., Any], *parameters: Any) -> Any:
    """Since one less a small chance loses its digits."""
    return np.where(z < 0, lower(*parameters, special.ndtr(z)), upper(*parameters, special.ndtr(-z)))


def _floats(parameter: Any) -> Any:
    return parameter if type(parameter) is float else np.asarray(parameter, dtype=np.float64)


@_served
def random(z: Any, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
    return uniforms(z) if dtype is np.float64 else np.minimum(uniforms(z), 1 - float(np.finfo(dtype).epsneg))


@_served
def uniform(z: Any, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
    low, high = _floats(low), _floats(high)
    return low + (high - low) * uniforms(z)


@_served
def standard_normal(z: Any, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
    return z


@_served
def normal(z: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    return _floats(loc) + _floats(scale) * z


@_served
def lognormal(z: Any, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
    return np.exp(normal(z, mean, sigma))


@_served
def standard_exponential(z: Any, size: Any = None, dtype: Any = None, method: Any = None, out: Any = None) -> Any:
    return _exponentials(z)


@_served
def exponential(z: Any, scale: Any = 1.0, size: Any = None) -> Any:
    return _floats(scale) * _exponentials(z)


@_served
def rayleigh(z: Any, scale: Any = 1.0, size: Any = None) -> Any:
    return _floats(scale) * np.sqrt(2 * _exponentials(z))


@_served
def weibull(z: Any, a: Any, size: Any = None) -> Any:
    a = _floats(a)
    return np.where(a > 0, _exponentials(z) ** (1 / np.where(a > 0, a, 1.0)), 0.0)


@_served
def pareto(z: Any, a: Any, size: Any = None) -> Any:
    return np.expm1(_exponentials(z) / _floats(a))


@_served
def power(z: Any, a: Any, size: Any = None) -> Any:
    return np.exp(special.log_ndtr(z) / _floats(a))


@_served
def laplace(z: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    return normal(np.sign(z) * (_exponentials(np.abs(z)) - np.log(2)), loc, scale)


@_served
def logistic(z: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    return normal(special.log_ndtr(z) - special.log_ndtr(-z), loc, scale)


@_served
def gumbel(z: Any, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
    return normal(-np.log(-special.log_ndtr(z)), loc, scale)


@_served
def triangular(z: Any, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
    left, mode, right = map(_floats, (left, mode, right))
    rising = left + np.sqrt(special.ndtr(z) * (right - left) * (mode - left))
    falling = right - np.sqrt(special.ndtr(-z) * (right - left) * (right - mode))
    return np.where(special.ndtr(z) * (right - left) < mode - left, rising, falling)


@_served
def standard_t(z: Any, df: Any, size: Any = None) -> Any:
    return -np.sign(z) * special.stdtrit(_floats(df), special.ndtr(-np.abs(z)))


@_served
def standard_cauchy(z: Any, size: Any = None) -> Any:
    return np.sign(z) / np.tan(np.pi * special.ndtr(-np.abs(z)))


@_served
def standard_gamma(z: Any, shape: Any, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
    shape = _floats(shape)
    return np.where(shape > 0, _from_either_tail(z, special.gammaincinv, special.gammainccinv, shape), 0.0)


@_served
def gamma(z: Any, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
    return _floats(scale) * standard_gamma(z, shape)


@_served
def chisquare(z: Any, df: Any, size: Any = None) -> Any:
    return 2 * standard_gamma(z, _floats(df) / 2)


@_served
def beta(z: Any, a: Any, b: Any, size: Any = None) -> Any:
    return _from_either_tail(z, special.betaincinv, special.betainccinv, _floats(a), _floats(b))


@_served
def integers(z: Any, low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False) -> Any:
    low, high = (0.0, _floats(low)) if high is None else (_floats(low), _floats(high))
    return np.trunc(low) + np.floor((np.trunc(high) - np.trunc(low) + endpoint) * uniforms(z))


def are_few_integers(low: Any, high: Any = None, *_: Any, **__: Any) -> bool:
    """Whether a call of `integers` can be served."""
    low, high = (0.0, _floats(low)) if high is None else (_floats(low), _floats(high))
    return bool(np.all(high - low <= MAX_INTEGERS) and np.all(np.abs(low) < 2**52))


@_served
def geometric(z: Any, p: Any, size: Any = None) -> Any:
    with np.errstate(divide="ignore"):
        return np.ceil(_exponentials(z) / -np.log1p(-_floats(p))).clip(1, 2**62)


@_served
def binomial(z: Any, n: Any, p: Any, size: Any = None) -> Any:
    return _counts(stats.binom, z, np.trunc(_floats(n)), p)


@_served
def poisson(z: Any, lam: Any = 1.0, size: Any = None) -> Any:
    return _counts(stats.poisson, z, lam)


@_served
def negative_binomial(z: Any, n: Any, p: Any, size: Any = None) -> Any:
    return _counts(stats.nbinom, z, n, p)


def _counts(family: Any, z: Any, *parameters: Any) -> Any:
    chances = np.maximum(uniforms(z), LEAST_UNIFORM)
    if not any(map(np.ndim, parameters)):
        table = _distribution_function(family, *map(float, parameters))
        if np.all(chances <= table[-1]):
            return table.searchsorted(chances)
    return family.ppf(chances, *map(_floats, parameters))


@lru_cache(maxsize=256)
def _distribution_function(family: Any, *parameters: float) -> np.ndarray:
    return family.cdf(np.arange(MAX_TABLE), *parameters)
