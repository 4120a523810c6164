"""The kinds of SciPy distribution that a nominal may hold, and one interface over them: the frozen one."""

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

MAX_CATEGORIES = 256
INDICES = "indices"  # the name of a table whose values have no order
THINNEST = 0.01  # of a value's probability, as a share of what an even table would give it within its own tail
Table = tuple[np.ndarray, np.ndarray]  # the values of one coordinate, and their probabilities


class Copula:
    """What a nominal reads of a `Correlated`."""

    marginals: tuple[Any, ...]
    normal_correlation: np.ndarray


def is_frozen(candidate: Any) -> bool:
    return isinstance(getattr(candidate, "dist", None), stats.rv_continuous | stats.rv_discrete)


def is_new_style(candidate: Any) -> bool:
    """`Normal`, `Mixture`, and what `truncate` or `make_distribution` give. Their base class is private."""
    return not isinstance(candidate, type) and hasattr(candidate, "iccdf") and hasattr(candidate, "support")


def is_multivariate_normal(candidate: Any) -> bool:
    return type(candidate).__name__ == "multivariate_normal_frozen"


def is_table(candidate: Any) -> bool:
    return isinstance(candidate, stats.rv_discrete) and hasattr(candidate, "xk")


def table_in(distribution: Any) -> Any:
    """The table that it is, frozen or not; else None."""
    table = getattr(distribution, "dist", distribution)
    return table if is_table(table) else None


def is_constant(candidate: Any) -> bool:
    return isinstance(candidate, Real) and not isinstance(candidate, bool)


def is_distribution(candidate: Any) -> bool:
    tests = is_frozen, is_new_style, is_multivariate_normal, is_table
    classes = stats.rv_histogram | stats.gaussian_kde | Copula
    return isinstance(candidate, classes) or any(test(candidate) for test in tests)


def is_discrete(distribution: Any) -> bool:
    if is_new_style(distribution):  # these all have a pmf
        return any(cls.__name__ == "DiscreteDistribution" for cls in type(distribution).__mro__)
    return hasattr(distribution, "pmf")


def has_own_inverse(distribution: Any) -> bool:
    """Of a discrete one. The others search, which in a heavy tail takes gigabytes, or raises."""
    return is_frozen(distribution) and type(distribution.dist)._ppf is not stats.rv_discrete._ppf


def has_own_cdf(distribution: Any) -> bool:
    return not is_frozen(distribution) or type(distribution.dist)._cdf is not stats.rv_discrete._cdf


def parameter_shape(distribution: Any) -> tuple[int, ...]:
    """The shape of one sample."""
    if is_multivariate_normal(distribution):
        return (distribution.dim,)
    if isinstance(distribution, Copula):
        return (len(distribution.marginals),)
    if is_new_style(distribution) or (is_frozen(distribution) and distribution.dist.name == "poisson_binom"):
        return np.shape(distribution.support()[0])
    if isinstance(distribution, stats.gaussian_kde) and distribution.d > 1:
        raise ValueError(
            f"A gaussian_kde must have one dimension, not {distribution.d}. Give one for each coordinate if they are "
            "independent, or tie them with rare_gym.Correlated."
        )
    parameters = [*getattr(distribution, "args", ()), *getattr(distribution, "kwds", {}).values()]
    return np.broadcast_shapes(*map(np.shape, parameters))


def broadcast_to(distribution: Any, shape: tuple[int, ...]) -> list[Any]:
    """Distributions that, side by side, cover the flattened coordinates of `shape`."""
    own_shape = parameter_shape(distribution)
    size = math.prod(shape)
    if not own_shape:
        return [distribution] * size
    if own_shape in (shape, (size,)):
        return [distribution]
    try:
        if is_frozen(distribution):
            args = [np.broadcast_to(value, shape) for value in distribution.args]
            kwds = {name: np.broadcast_to(value, shape) for name, value in distribution.kwds.items()}
            return [distribution.dist(*args, **kwds)]
    except ValueError:
        pass
    if is_new_style(distribution) and shape[-len(own_shape) :] == own_shape:
        return [distribution] * (size // math.prod(own_shape))
    raise ValueError(
        f"The distribution has shape {own_shape}, which does not fit the shape {shape} it must cover. "
        "Give it scalar parameters, or parameters of that shape."
    )


class _AsFrozen:
    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._distribution, {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}.get(name, name))


def as_frozen(distribution: Any) -> Any:
    return _AsFrozen(distribution) if is_new_style(distribution) else distribution


def on_integers(distribution: Any) -> tuple[Any, Any]:
    """A discrete distribution without its `loc`, and that `loc`.

    SciPy finds no probability at a value from which subtracting `loc` does not give an exact integer.
    """
    if not is_frozen(distribution):
        return as_frozen(distribution), 0.0
    n_shapes = distribution.dist.numargs
    keywords = dict(distribution.kwds)
    loc = distribution.args[n_shapes] if len(distribution.args) > n_shapes else keywords.pop("loc", 0.0)
    if is_table(distribution.dist):
        return distribution.dist, loc
    return distribution.dist(*distribution.args[:n_shapes], **keywords), np.asarray(loc, dtype=np.float64)


def category_tables(distribution: Any) -> list[Table] | None:
    """Each coordinate's table, for a discrete distribution with few values; else None."""
    if not is_discrete(distribution):
        return None
    unshifted, loc = on_integers(distribution)
    if is_table(unshifted):
        return [(unshifted.xk + shift, unshifted.pk) for shift in np.ravel(loc)]
    low, high = (np.broadcast_to(end, parameter_shape(distribution)) for end in unshifted.support())
    if not np.max(high - low) < MAX_CATEGORIES:
        return None
    values = np.add.outer(np.arange(int(np.max(high - low)) + 1), low)
    probs = unshifted.pmf(values).reshape(len(values), -1)
    values = (np.minimum(values, high) + loc).reshape(len(values), -1)
    return list(zip(values.T, probs.T, strict=True))


def suits_quantiles(distribution: Any, most_categories: float) -> bool:
    """Whether it is a long table of ordered values. A rare one among common ones would be lost as a thin quantile."""
    table = table_in(distribution)
    if table is None or len(table.pk) <= most_categories or parameter_shape(distribution):
        return False
    probs = table.pk[table.pk > 0]
    tails = np.minimum(probs.cumsum(), probs[::-1].cumsum()[::-1])
    return table.name != INDICES and bool((probs >= THINNEST * tails / len(probs)).all())
