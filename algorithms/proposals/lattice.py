"""Candidates of which any one gives the others, so that keeping one of them has an exact density.

Their uniforms are u + k g / K, modulo 1, for a prime K. If u is uniform so is each, and keeping one has the ratio

    K * (the chance of keeping it among its own lattice).
"""

import numpy as np

EDGE = 2.0**-53


def shifted_lattice(uniforms: np.ndarray, strides: np.ndarray, size: int) -> np.ndarray:
    """(n, coordinates) to (n, size, coordinates), with those given first. `strides` is g: one row, or one for each."""
    shifted = uniforms[:, None] + strides[:, None] * (np.arange(size) / size)[:, None]
    return (shifted - np.floor(shifted)).clip(EDGE, 1 - EDGE)
