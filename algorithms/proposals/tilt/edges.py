"""A standard normal that is cut off at a soft, straight edge: the extended skew-normal distribution.

Where a system is linear and its noise normal, this is the ideal proposal at every step. With a vector m, a softness w,
and x = sqrt(|m|^2 + w^2), its ratio to the standard normal at y is

    Phi((m . y + 1 - x^2) / w) / Phi(1 / x - x)

Its mean is near m at any softness. As w falls to 0, the edge across m becomes sharp. As w grows, the distribution
becomes the unit normal about m.
"""

from typing import Any

import numpy as np
import torch as th
from scipy import special

FIRST_SOFTNESS = 5.0  # so soft that a component starts as its wide twin, yet can still tell a gradient
LEAST_EDGE_WIDTH = 0.07  # in deviations; a sharper edge gains little, and cuts off unseen failures
MAX_SHARPNESS = 30.0  # as an output; beyond it the learned part of the softness would be denormal
WIDE_SHARE = 0.12  # of an edge's draws for its twin; a weight is at most 8.3 times what a plain shift gives


def softness_of(outputs: Any, squared_lengths: Any) -> Any:
    """w, from a network's outputs and |m|^2, in NumPy or torch. It never levels off, or an edge could stay soft."""
    library = np if isinstance(outputs, np.ndarray) else th
    learned = FIRST_SOFTNESS * (library.exp(-outputs.clip(0.0, MAX_SHARPNESS)) - outputs.clip(None, -1e-30))
    return learned + LEAST_EDGE_WIDTH * (1 + squared_lengths) ** 0.5


def edge_log_ratios(products: th.Tensor, squared_lengths: th.Tensor, softness: th.Tensor) -> th.Tensor:
    """To the standard normal, from m . y and |m|^2."""
    squares = squared_lengths + softness.square()
    kept = th.special.log_ndtr((1 - squares) * squares.rsqrt())
    return th.special.log_ndtr((products + 1 - squares) / softness) - kept


def edge_shifts(noise: np.ndarray, means: np.ndarray, softness: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """What to add to standard normal `noise` to draw from the edges: (n, size), for `softness` (n,)."""
    means = means.astype(np.float64)
    x = np.sqrt((means**2).sum(axis=1) + softness.astype(np.float64) ** 2)
    beyond = -special.ndtri_exp(special.log_ndtr(1 / x - x) - rng.standard_exponential(len(x)))
    return means * ((beyond - (noise * means).sum(axis=1) / (x + softness)) / x)[:, None]
