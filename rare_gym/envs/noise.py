"""Random numbers that depend on an episode's seed alone, without the cost of a generator for each episode."""

import math

import numpy as np
from scipy import special

GOLDEN = 0x9E3779B97F4A7C15
NUMBERS_A_STEP = 2**32


def _mixed(bits: np.ndarray) -> np.ndarray:
    """SplitMix64's output function."""
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return bits ^ (bits >> 31)


def seeded_uniforms(seeds: np.ndarray, n_columns: int) -> np.ndarray:
    """A row on [0, 1) for each seed: the first outputs of SplitMix64 started at it."""
    bits = _mixed(seeds.astype(np.uint64)[:, None] + np.arange(1, n_columns + 1, dtype=np.uint64) * GOLDEN)
    return (bits >> 11) * 2.0**-53


class EpisodeRandom:
    """Fresh numbers at each call, a row for each episode. A row is the same in any batch, and in a replay.

    :param steps: 0 for the start, and 1 for the first step; for all episodes, or for each.
    """

    def __init__(self, seeds: np.ndarray, steps: np.ndarray | int) -> None:
        self._seeds = seeds
        self._steps = steps
        self._n_used = 0

    def uniform(self, *shape: int) -> np.ndarray:
        """Strictly between 0 and 1, so that any distribution's `ppf` can take them: (episodes, *shape)."""
        first = np.asarray(self._steps, dtype=np.uint64).reshape(-1, 1) * NUMBERS_A_STEP + self._n_used
        places = first + np.arange(1, math.prod(shape) + 1, dtype=np.uint64)
        self._n_used += math.prod(shape)
        bits = _mixed(_mixed(self._seeds.astype(np.uint64))[:, None] + places * GOLDEN)
        return (((bits >> 12) + 0.5) * 2.0**-52).reshape(len(bits), *shape)

    def normal(self, *shape: int) -> np.ndarray:
        """Standard normals: (episodes, *shape)."""
        return special.ndtri(self.uniform(*shape))
