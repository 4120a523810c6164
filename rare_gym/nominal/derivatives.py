"""How the log-probability of a draw changes with each coordinate's shift and spread.

Summed over an episode and averaged over failures, they are those of log P. Arrays are (rows, 2, coordinates).
"""

import numpy as np

SINGULAR = 1e-6  # of a root, so 1e-12 of a correlation matrix's eigenvalue


def of_normals(normals: np.ndarray, root: np.ndarray | None = None) -> np.ndarray:
    """For y + shift and y exp(spread), where y is a coordinate's own standard normal: (R⁻¹ y)ᵢ and yᵢ (R⁻¹ y)ᵢ - 1.

    `root` maps the draw to correlated coordinates. One that others fix entirely cannot move alone, and gets NaN.
    """
    normals = normals.astype(np.float64)
    if root is None:
        return np.stack([normals, normals**2 - 1], axis=1)
    deviations = np.linalg.norm(root, axis=1)
    unit = root / np.where(deviations > 0, deviations, 1.0)[:, None]
    inverse = np.linalg.pinv(unit, rcond=SINGULAR)
    pulls = normals @ inverse
    found = np.stack([pulls, normals @ unit.T * pulls - 1], axis=1)
    found[..., np.diag(unit @ inverse) < 1 - SINGULAR] = np.nan
    found[..., deviations == 0] = 0.0
    return found


def of_choices(log_probs: np.ndarray, choices: np.ndarray) -> np.ndarray:
    """For the log-odds of each category against the one before, and the log-probability of any but the likeliest."""
    probs = np.exp(log_probs)
    categories = np.arange(probs.shape[-1])
    usual = log_probs.argmax(axis=-1)
    unusual = probs.sum(axis=-1, where=categories != usual[..., None])
    odds = unusual / probs.max(axis=-1)
    return np.stack([choices - probs @ categories, np.where(choices == usual, -odds, 1.0)], axis=1)
