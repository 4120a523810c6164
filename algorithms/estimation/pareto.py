"""The Pareto shape k of the largest weights. Above 0.5 their variance is infinite; above 0.7 means converge badly."""

import math

import numpy as np
from scipy import special

# Part of the published definition, so no tuning of ours.
MIN_TAIL = 5
PRIOR_SHAPE = 0.5
PRIOR_COUNT = 10


def pareto_k(log_weights: np.ndarray) -> float:
    """As in Pareto-smoothed importance sampling (Vehtari et al.). NaN when there is no tail to fit."""
    n = len(log_weights)
    tail_length = math.ceil(min(n / 5, 3 * math.sqrt(n)))
    if tail_length < MIN_TAIL:
        return math.nan
    largest = np.sort(np.partition(log_weights, n - tail_length - 1)[-tail_length - 1 :])
    weights = np.exp(largest - largest[-1])
    excesses = weights[weights > weights[0]] - weights[0]
    return _fit_shape(excesses) if len(excesses) >= MIN_TAIL else math.nan


def _fit_shape(excesses: np.ndarray) -> float:
    """Zhang and Stephens: average theta = -k / sigma over a grid, weighted by its profile likelihood."""
    n = len(excesses)
    grid_size = 30 + math.isqrt(n)
    quartile = excesses[int(n / 4 + 0.5) - 1]
    thetas = 1 / excesses[-1] + (1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))) / (3 * quartile)
    thetas = thetas[thetas != 0]
    shapes = np.log1p(-np.outer(thetas, excesses)).mean(axis=1)
    theta = special.softmax(n * (np.log(-thetas / shapes) - shapes - 1)) @ thetas
    shape = np.log1p(-theta * excesses).mean()
    return float((n * shape + PRIOR_COUNT * PRIOR_SHAPE) / (n + PRIOR_COUNT))
