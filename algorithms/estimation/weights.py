"""The arithmetic of importance weights, in log space."""

from typing import NamedTuple

import numpy as np


def log_sum(log_values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """log of the sum of exp; minus infinity for no terms. SciPy's logsumexp is slow on small arrays."""
    peak = np.max(log_values, axis=axis, keepdims=True, initial=-np.inf)
    peak = np.where(np.isfinite(peak), peak, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(log_values - peak).sum(axis=axis)) + peak.squeeze(axis)


def mixture_log_weights(log_ratios: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Deterministic-mixture weights, w = p / sum_m (n_m / n) q_m, from log(q_m / p) along the first axis.

    The shares are the counts actually drawn; a member without episodes is no part of the mixture.
    """
    used = counts > 0
    return -log_sum(np.log(counts[used] / counts.sum())[:, None] + log_ratios[used], axis=0)


def effective_size(log_weights: np.ndarray) -> float:
    """(sum w)^2 / sum w^2."""
    return float(np.exp(2 * log_sum(log_weights) - log_sum(2 * log_weights))) if len(log_weights) else 0.0


def capped_weights(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, each first capped at mean * sqrt(n). The cap is a bias, so never for an estimate."""
    weights = np.exp(log_weights - log_weights.max())
    weights = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))
    return weights / weights.sum()


def levelled_weights(log_weights: np.ndarray, share: float, enough: float) -> np.ndarray:
    """`capped_weights`, capped further until their effective size is `share` of their number, or `enough`.

    A network fitted to a few heavy episodes learns their noise, which makes the next weights heavier still.
    """
    weights = capped_weights(log_weights)
    wanted = min(share * len(weights), enough)
    if wanted * (weights @ weights) <= 1:
        return weights
    # Try each weight as the cap, on a scale that a single huge one cannot push the rest off.
    weights = np.exp((log_weights - np.median(log_weights)).clip(-200, 200))
    caps = np.sort(weights)
    n_capped = np.arange(len(weights))[::-1]
    sizes = (caps.cumsum() + n_capped * caps) ** 2 / ((caps**2).cumsum() + n_capped * caps**2)
    weights = np.minimum(weights, caps[sizes >= wanted][-1])
    return weights / weights.sum()


class Moments(NamedTuple):
    """What an estimate needs of one batch, or (as arrays) of several: only failures have terms in the sums."""

    n_episodes: np.ndarray
    n_failures: np.ndarray
    log_sum: np.ndarray
    log_sum_of_squares: np.ndarray


def moments_above(level: float, scores: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """One batch's `Moments`, as a row."""
    terms = log_weights[scores > level]
    return np.array([len(scores), len(terms), log_sum(terms), log_sum(2 * terms)])


class Mean(NamedTuple):
    value: float
    standard_error: float
    effective_size: float
    n_failures: int


def pooled_mean(rows: np.ndarray, coefficients: np.ndarray) -> Mean:
    """sum c_i x_i, where x is weight times failure, and an episode's c is its batch's coefficient, normalised.

    The variance is sum c_i^2 (x_i - mean)^2, times n / (n - 1). It holds for adapted proposals too,
    since each batch is unbiased given those before it.
    """
    used = coefficients > 0
    counts, failures, log_sums, log_squares = Moments(*rows[used].T)
    if not failures.sum():
        return Mean(0.0, np.inf, 0.0, 0)
    shares = coefficients[used] / (coefficients[used] @ counts)
    log_mean = log_sum(np.log(shares) + log_sums)
    sums = np.exp(log_sums - log_mean)
    squares = np.exp(log_squares - 2 * log_mean)
    relative_variance = max(0.0, shares**2 @ (squares - 2 * sums + counts))
    n = counts.sum()
    relative_error = np.sqrt(relative_variance * n / (n - 1)) if n > 1 else np.inf
    mean = float(np.exp(log_mean))
    return Mean(mean, float(mean * relative_error), float(1 / (shares**2 @ squares)), int(failures.sum()))
