"""A square root of a covariance matrix that is right in any units."""

import numpy as np

TOLERANCE = 1e-4  # of the variance along each axis of the correlation matrix
ROUNDING = 1e-14


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = covariance, from the axes of the correlation matrix, which has no units.

    The covariance's own axes lose any variance below 1e-16 of the largest. They are used wherever they are right too,
    since the proposals and fingerprints of saved runs are in their terms.
    """
    deviations = np.sqrt(np.diag(covariance).clip(0))
    units = np.where(deviations > 0, deviations, 1.0)[:, None]
    variances, axes = np.linalg.eigh(covariance / units / units.T)
    lengths = np.sqrt(variances.clip(0))

    own_variances, own_axes = np.linalg.eigh(covariance)
    own = own_axes * np.sqrt(own_variances.clip(0))
    seen = axes.T @ (own / units)
    allowed = TOLERANCE * np.outer(lengths, lengths) + ROUNDING * len(covariance)
    if (np.abs(seen @ seen.T - np.diag(variances)) <= allowed).all():
        return own
    return deviations[:, None] * axes * np.where(variances > ROUNDING, lengths, 0.0)


def log_volume(root: np.ndarray) -> float:
    """Of the parallelepiped that its columns span, leaving out those that are zero."""
    root = root[root.any(axis=1)][:, root.any(axis=0)]
    sizes = np.linalg.norm(root, axis=1)
    if root.shape[0] == root.shape[1]:
        return float(np.linalg.slogdet(root / sizes[:, None])[1] + np.log(sizes).sum())
    heights = np.abs(np.diag(np.linalg.qr(root[np.argsort(-sizes)], "r")))
    return float(np.log(heights[heights > 0]).sum())
