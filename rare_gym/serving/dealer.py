"""Hands a step's normals to the draws that a simulator makes, by where it makes them.

No normal is used twice, and a draw for which none is left gets one from its own stream. So every draw is a fresh
standard normal under the nominal, however many are made and in whatever order.
"""

import weakref
from collections import Counter
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from scipy import special

from rare_gym.serving.generator import ServedGenerator, Site

LARGE_SEED = 2**20  # far above the seeds that people write into a program
SEED_OFFSETS = 1_000  # as in `seed + 1` for a second part
MAX_SEEDS = 64  # that one call draws for the parts of a simulator


class Hands(Protocol):
    def get(self, site: Site, /) -> Iterator[float] | None:
        """The normals that are left for the draws made there."""


class Dealer:
    """:ivar standing: the generator that the simulator has until it seeds another, and that older parts keep.
    :ivar spare: normals for the draws that have no coordinate, during a look at their luck.
    """

    def __init__(self) -> None:
        self.n_served = 0
        self.unserved: Counter[Site] = Counter()
        self._hands: Hands = {}
        self.spare: Hands = {}
        self._seed = 0
        self._drawn_seeds: dict[int, Site] = {}
        # By a stream's raw value. A copied or rewound stream must give the same values again, as NumPy's would.
        self.dealt: dict[int, float] = {}
        self._generators: weakref.WeakSet[ServedGenerator] = weakref.WeakSet()
        self.standing = self.generator_on(np.random.PCG64(0))

    def generator_on(self, stream: np.random.BitGenerator) -> ServedGenerator:
        generator = ServedGenerator(stream, self)
        self._generators.add(generator)
        return generator

    def begin(self, seed: int) -> None:
        """An episode."""
        self._seed = seed
        self._drawn_seeds = {}
        self.dealt = {}
        self.standing.bit_generator.state = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(2**31,))).state

    def offer(self, hands: Hands) -> None:
        """The normals for a reset or a step. Any that are left of the last are dropped."""
        self._hands = hands

    def deal(self, site: Site, stream: np.random.BitGenerator, n: int) -> np.ndarray:
        hand = self._hands.get(site) or iter(())
        normals = []
        for place in np.asarray(stream.random_raw(n)).tolist():
            if (normal := self.dealt.get(place)) is None:
                if (normal := next(hand, None)) is None:
                    spare = self.spare.get(site)
                    normal = special.ndtri(((place >> 12) + 0.5) * 2.0**-52) if spare is None else next(spare)
                    self.unserved[site] += 1
                else:
                    self.n_served += 1
                self.dealt[place] = normal
            normals.append(normal)
        return np.array(normals)

    def pass_over(self, site: Site, values: Any) -> None:
        n_values = int(getattr(values, "size", 1))
        self.unserved[site] += n_values
        if n_values <= MAX_SEEDS and isinstance(values, int | np.integer | np.ndarray):
            seeds = (one for one in np.ravel(values).tolist() if isinstance(one, int) and one > LARGE_SEED)
            self._drawn_seeds |= dict.fromkeys(seeds, site)

    def served_if_random(self, generator: Any) -> Any:
        """For a generator made in `reset`. One with a seed of its own gives a fixed map, and must stay as it is."""
        stream = generator.bit_generator
        # The raw values of a narrower stream would recur by chance.
        if type(generator) is not np.random.Generator or isinstance(stream, np.random.MT19937):
            return generator
        entropy = np.ravel(np.array(getattr(stream.seed_seq, "entropy", ()), dtype=object))
        return self.generator_on(stream) if any(map(self._is_of_episode, entropy)) else generator

    def _is_of_episode(self, seed: Any) -> bool:
        if not isinstance(seed, int | np.integer):
            return False
        if seed in self._drawn_seeds:
            self.unserved -= Counter([self._drawn_seeds[int(seed)]])  # all that comes of it is served
            return True
        return abs(int(seed) - self._seed) <= SEED_OFFSETS * (self._seed > LARGE_SEED)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_generators": list(self._generators)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a copy of the whole problem, the copies of the generators are this dealer's."""
        vars(self).update(state, _generators=weakref.WeakSet(state["_generators"]))
        for generator in state["_generators"]:
            generator.source = self
