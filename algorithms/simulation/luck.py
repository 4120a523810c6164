"""Episodes in which a simulator's own generator now and then gives a far-out value, each with its weight.

Without `SimulatorNoise` no proposal reaches that generator. A failure that needs one of its rare values would go
unseen, and the estimate look sound.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from algorithms.simulation.simulators.base import Simulator
from algorithms.simulation.simulators.plain import PlainSimulator
from rare_gym.serving.dealer import Dealer
from rare_gym.serving.generator import Site
from rare_gym.serving.installing import new_generators_served

REACH = 6.5  # deviations: a chance of 4e-11
FAR_DRAWS = 1.5  # an episode, shared equally among the lines that draw
MAX_RATE = 0.5


def draws_its_own_luck(simulator: Simulator) -> bool:
    """Whether an episode has moved its `np_random` on from the seed. One that is served is a disturbance already."""
    return type(simulator) is PlainSimulator and any(_has_drawn(env.unwrapped) for env in simulator.envs)


def _has_drawn(env: Any) -> bool:
    generator, seed = getattr(env, "_np_random", None), getattr(env, "_np_random_seed", None)
    if type(generator) is not np.random.Generator or not isinstance(seed, int) or seed < 0:
        return False
    return generator.bit_generator.state != seeding.np_random(seed)[0].bit_generator.state


class _Hand:
    """An episode's normals: mostly nominal, and at each site's rate uniform within the reach."""

    def __init__(self, rates: dict[Site, float], counts: Counter[Site], rng: np.random.Generator) -> None:
        self._rates = rates
        self._counts = counts
        self._rng = rng
        self.log_weight = 0.0
        self.farthest: tuple[float, Site | None] = (0.0, None)

    def get(self, site: Site, /) -> Iterator[float]:
        rate = self._rates.get(site, 0.0)
        while True:
            self._counts[site] += 1
            z = self._rng.uniform(-REACH, REACH) if self._rng.random() < rate else self._rng.standard_normal()
            wide = math.sqrt(math.tau) * math.exp(z**2 / 2) / (2 * REACH) if abs(z) <= REACH else 0.0
            self.log_weight -= math.log1p(rate * (wide - 1))
            self.farthest = max(self.farthest, (abs(z), site), key=lambda pair: pair[0])
            yield z


class LuckySimulator(PlainSimulator):
    """The environments of another simulator. A line is widened from the wave after the one in which it first drew.

    :ivar hands: of each episode so far.
    :ivar counts: of the draws at each site.
    """

    def __init__(self, given: Any, rng: np.random.Generator) -> None:
        super().__init__(given.envs[: given.width])
        self._given = given
        self._wrapper_names = given._wrapper_names
        self._rng = rng
        self._dealers = [Dealer() for _ in self.envs]
        self.hands: list[_Hand] = []
        self.counts: Counter[Site] = Counter()

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        each = FAR_DRAWS * len(self.hands) / max(len(self.counts), 1)
        self._rates = {site: min(each / n_draws, MAX_RATE) for site, n_draws in self.counts.items()}
        return super().begin(seeds)

    def distrust(self, slot: int) -> None:
        self._given.distrust(slot)

    def _reset(self, slot: int, seed: int) -> Any:
        dealer = self._dealers[slot]
        self.hands.append(_Hand(self._rates, self.counts, self._rng))
        dealer.begin(seed)
        dealer.offer(self.hands[-1])
        with new_generators_served(dealer):
            return super()._reset(slot, seed)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """A part that keeps a generator from these episodes gets ordinary values from it afterwards."""
        try:
            yield
        finally:
            for dealer in self._dealers:
                dealer.offer({})
