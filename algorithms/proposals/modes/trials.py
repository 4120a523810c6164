"""Directions worth a trial as modes. The modes share their network, so a trial needs no episode to learn from.

With many ways to fail, some have too few elites to be seen at low levels, and would never be met at high ones.
"""

import numpy as np

from algorithms.proposals.modes.clusters import covered

MAX_TRIALS = 12  # at a time, so that each gets a few episodes of a batch
LEAST_LEVERAGE = 0.5  # of a column's other variance in a step; with less, its direction is too blurred


def trial_directions(known: np.ndarray, influential: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some of the `influential` directions, either way, that the `known` do not cover."""
    either_way = np.vstack([influential, -influential])
    return rng.permutation(either_way[~covered(either_way, known, 1.0).any(axis=1)])[:MAX_TRIALS]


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
