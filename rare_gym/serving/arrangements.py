"""NumPy's methods whose values depend on each other, such as a shuffle, from standard normals.

Each has the name and the parameters of its method, after `deal`, which gives so many normals, and an ordinary result
of the same call. None stands for a call that normals cannot serve exactly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rare_gym.serving.quantiles import MAX_INTEGERS, binomial, standard_gamma, uniforms

Deal = Callable[[int], np.ndarray]
LEAST_CONCENTRATION = 0.1  # of a Dirichlet; below it all its gammas may round to zero

ARRANGEMENTS: dict[str, Callable[..., Any]] = {}


def _served(function: Callable[..., Any]) -> Callable[..., Any]:
    ARRANGEMENTS[function.__name__] = function
    return function


@_served
def choice(
    deal: Deal,
    ordinary: Any,
    a: Any,
    size: Any = None,
    replace: bool = True,
    p: Any = None,
    axis: int = 0,
    shuffle: bool = True,
) -> Any:
    """The rarest entries go to the lowest normals. In the middle they would be slivers that no tilt finds."""
    population = np.asarray(a)
    n_entries = population.shape[axis] if population.ndim else int(population)
    if n_entries > MAX_INTEGERS or not (replace or shuffle):
        return None
    chances = np.ones(n_entries) if p is None else np.asarray(p, dtype=np.float64)
    order = chances.argsort(kind="stable")
    chances = chances[order]
    drawn = uniforms(deal(1 if size is None else int(np.prod(size))))
    if replace:
        places = _places(chances, drawn)
    else:
        places = np.empty(len(drawn), dtype=np.intp)
        for index, one in enumerate(drawn):
            places[index] = _places(chances, one)
            chances[places[index]] = 0.0
    picked = order[places].reshape(() if size is None else size)
    if not population.ndim:
        return int(picked) if size is None else picked
    taken = population.take(picked, axis=axis)
    return taken if size is None else np.asarray(taken, dtype=population.dtype)


def _places(chances: np.ndarray, drawn: Any) -> Any:
    edges = chances.cumsum()
    return (edges / edges[-1]).searchsorted(drawn, side="right")


@_served
def permutation(deal: Deal, ordinary: Any, x: Any, axis: int = 0) -> Any:
    entries = np.asarray(x) if np.ndim(x) else np.arange(x)
    axis = axis if np.ndim(x) else 0
    return entries.take(deal(entries.shape[axis]).argsort(), axis=axis)


@_served
def multivariate_normal(deal: Deal, ordinary: Any, mean: Any, cov: Any, *_: Any, **__: Any) -> Any:
    """By the symmetric root, so that each normal moves mostly its own coordinate."""
    cov = np.asarray(cov, dtype=np.float64)
    variances, axes = np.linalg.eigh(cov)
    if not np.allclose(cov, cov.T, atol=0.0) or variances.min() < -1e-12 * variances.max():
        return None
    root = axes * np.sqrt(variances.clip(min=0)) @ axes.T
    return np.asarray(mean) + deal(ordinary.size).reshape(ordinary.shape) @ root


@_served
def dirichlet(deal: Deal, ordinary: Any, alpha: Any, size: Any = None) -> Any:
    if np.max(alpha) < LEAST_CONCENTRATION:
        return None
    gammas = standard_gamma(deal(ordinary.size).reshape(ordinary.shape), alpha)
    return gammas / gammas.sum(axis=-1, keepdims=True)


@_served
def multinomial(deal: Deal, ordinary: Any, n: Any, pvals: Any, size: Any = None) -> Any:
    """Each count is binomial among what the earlier ones left, and the last takes the rest."""
    chances = np.asarray(pvals, dtype=np.float64)
    if chances.ndim > 1:
        return None
    counts = np.empty_like(ordinary)
    left = np.broadcast_to(n, ordinary.shape[:-1])
    normals = deal(left.size * (len(chances) - 1)).reshape(len(chances) - 1, *left.shape)
    mass = 1.0
    for index, z in enumerate(normals):
        counts[..., index] = binomial(z, left, min(1.0, chances[index] / mass) if mass > 0 else 0.0)
        left = left - counts[..., index]
        mass -= chances[index]
    counts[..., -1] = left
    return counts
