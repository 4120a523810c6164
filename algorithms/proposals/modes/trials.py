"""Directions worth a trial as modes. The modes share their network, so a trial needs no episode to learn from.

With many ways to fail, some have too few elites to be seen at low levels, and would never be met at high ones.
"""

import numpy as np

from algorithms.proposals.modes.clusters import covered

MAX_TRIALS = 12  # at a time, so that each gets a few episodes of a batch
LEAST_LEVERAGE = 0.5  # of a column's other variance in a step; with less, its direction is too blurred
LEAST_SPANNED = 0.3  # a singular value of the modes' directions; a smaller one is their errors'


def trial_directions(
    known: np.ndarray,
    influential: np.ndarray,
    vectors: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Some that the `known` do not cover: `influential` ones, either way, and the elites' residuals."""
    influential = np.vstack([influential, -influential])
    influential = influential[~covered(influential, known, 1.0).any(axis=1)]
    residuals = _residuals(known, vectors, weights, rng)
    return np.vstack([rng.permutation(influential)[: MAX_TRIALS - len(residuals)], residuals])


def influential_directions(features: np.ndarray, normals: np.ndarray, following: np.ndarray) -> np.ndarray:
    """For each column of the states that the normals move, the direction that moves it; else the normals' own axes.

    The arrays have a column for each step, and `following` holds the next step's features.
    """
    n_normals, n_steps = normals.shape
    if n_steps > 2 * (len(features) + n_normals):
        causes = np.vstack([normals, features, np.ones(n_steps)])
        effects = np.linalg.solve(causes @ causes.T + np.eye(len(causes)), causes @ following.T).T
        unexplained = (following - effects @ causes).var(axis=1)
        strengths = (effects[:, :n_normals] ** 2).sum(axis=1)
        moved = strengths > np.maximum(LEAST_LEVERAGE * unexplained, 1e-6)
        if moved.any():
            return effects[moved, :n_normals] / np.sqrt(strengths[moved, None])
    return np.eye(n_normals)


def _residuals(known: np.ndarray, vectors: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Summed draws less all that lies along known modes, which takes most of their noise with it."""
    _, spreads, axes = np.linalg.svd(known, full_matrices=False)
    axes = axes[spreads > LEAST_SPANNED]
    left = vectors - vectors @ axes.T @ axes
    squares = (left**2).sum(axis=1)
    n_free = known.shape[1] - len(axes)
    beyond_noise = np.maximum(squares - n_free - 2 * np.sqrt(2 * n_free), 0.0)  # by two deviations
    claims = weights * beyond_noise**2
    if not n_free or not claims.any():
        return known[:0]
    picked = np.unique(rng.choice(len(left), MAX_TRIALS // 2, p=claims / claims.sum()))
    return left[picked] / np.sqrt(squares[picked, None])
