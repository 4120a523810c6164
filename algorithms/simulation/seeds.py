"""The reset seeds of a model's episodes: a fair sample in every residue, in which none comes twice."""

from typing import Any

import numpy as np

from algorithms.simulation.probes import FIRST_SEED
from algorithms.simulation.simulators.base import Simulator

BITS = 31  # seeds fit an int32 until those run out
MASK = 2**BITS - 1
# Each span of 2**BITS seeds has a region for scattered seeds, one for consecutive ones, and one for the probes.
SCATTERED_END = 1_750_000_000
CONSECUTIVE_END = FIRST_SEED
FIRST_GAP = 2**24
GAP_IN_WIDTHS = 16  # between two waves of consecutive seeds, at most
N_ROUNDS = 4


class _Shuffle:
    """A permutation of each span of integers. Every step of a round can be undone."""

    def __init__(self, entropy: int) -> None:
        keys = np.random.SeedSequence(entropy, spawn_key=(2,)).generate_state(2 * N_ROUNDS) & MASK
        self._rounds = [(int(shift), int(factor) | 1) for shift, factor in keys.reshape(-1, 2)]

    def __call__(self, places: np.ndarray) -> np.ndarray:
        low = places & MASK
        for shift, factor in self._rounds:
            low = ((low + shift) * factor) & MASK
            low ^= low >> 16
        return (places & ~MASK) | low

    def inverse(self, seeds: np.ndarray) -> np.ndarray:
        low = seeds & MASK
        for shift, factor in reversed(self._rounds):
            low = ((low ^ (low >> 16)) * pow(factor, -1, MASK + 1) - shift) & MASK
        return (seeds & ~MASK) | low


class ResetSeeds:
    """Each seed of the model shuffles the integers in its own way, and skips what any earlier one has given out.

    :param floor: all seeds below it may have been used, by a format that did not say which.
    """

    def __init__(self, floor: int = 0, places: list[tuple[int, int]] | None = None, consecutive_end: int = 0) -> None:
        self._floor = floor
        self._places = dict(places or ())  # how far each shuffle has been read
        self._consecutive_end = consecutive_end

    def in_waves(
        self, entropy: int, simulator: Simulator, n_episodes: int, n_each: int
    ) -> tuple[list[int], np.ndarray]:
        """The sizes of even waves, and a row of `n_each` seeds for each episode."""
        sizes = list(map(len, np.array_split(np.arange(n_episodes), -(-n_episodes // simulator.width))))
        if simulator.takes_any_seeds or simulator.width == 1:
            return sizes, self.scattered(entropy, n_episodes * n_each).reshape(n_episodes, n_each)
        # Such a simulator cannot choose its starts.
        return sizes, np.concatenate([self.consecutive(entropy, simulator.width)[:size] for size in sizes])[:, None]

    def scattered(self, entropy: int, n_seeds: int) -> np.ndarray:
        shuffle = _Shuffle(entropy)
        # A span of which the floor leaves little would take long to search.
        place = self._places.get(entropy, (self._floor + MASK + 1 - SCATTERED_END * 7 // 8) & ~MASK)
        parts: list[np.ndarray] = []
        while n_missing := n_seeds - sum(len(part) for part in parts):
            places = place + np.arange(n_missing + n_missing // 3 + 64, dtype=np.int64)
            seeds = shuffle(places)
            free = (seeds >= self._floor) & ((seeds & MASK) < SCATTERED_END)
            for other in self._places.keys() - {entropy}:
                free &= _Shuffle(other).inverse(seeds) >= self._places[other]
            taken = np.flatnonzero(free)[:n_missing]
            parts.append(seeds[taken])
            place = 1 + int(places[taken[-1] if len(taken) == n_missing else -1])
        self._places[entropy] = place
        return np.concatenate(parts)

    def consecutive(self, entropy: int, width: int) -> np.ndarray:
        """For a vector environment that takes one seed, and gives its slots the next ones. The gaps are random."""
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(3, self._consecutive_end)))
        gap = int(rng.integers(GAP_IN_WIDTHS * width if entropy in self._places else FIRST_GAP))
        self.scattered(entropy, 1)  # which notes that this seed of the model has had its first gap
        first = max(self._consecutive_end, self._floor)
        if (first & MASK) + gap + width > CONSECUTIVE_END:
            first = (first | MASK) + 1
        first = max(first, (first & ~MASK) + SCATTERED_END) + gap
        self._consecutive_end = first + width
        return first + np.arange(width)

    def to_header(self) -> dict[str, Any]:
        return {"floor": self._floor, "places": list(self._places.items()), "consecutive_end": self._consecutive_end}
