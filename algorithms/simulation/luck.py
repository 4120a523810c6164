"""Episodes in which a simulator's own generator now and then gives a far-out value, each with its weight.

No proposal reaches a draw that `SimulatorNoise` does not serve. A failure that needs one of its rare values would go
unseen, and the estimate look sound.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from algorithms.simulation.simulators.base import Simulator
from algorithms.simulation.simulators.plain import PlainSimulator
from rare_gym.common.attributes import find_attribute, layers
from rare_gym.serving.dealer import Dealer
from rare_gym.serving.generator import Site
from rare_gym.serving.installing import install, new_generators_served

REACH = 6.5  # deviations: a chance of 4e-11
FAR_DRAWS = 1.5  # an episode, shared equally among the lines that draw
MAX_RATE = 0.5


def is_served(simulator: Simulator) -> bool:
    return type(simulator) is PlainSimulator and _dealer_of(simulator.envs[0]) is not None


def _dealer_of(env: Any) -> Dealer | None:
    return find_attribute(env, "noise_dealer")


def draws_its_own_luck(simulator: Simulator) -> bool:
    """Whether an episode has moved an ordinary generator that an environment holds on from its seed."""
    if type(simulator) is not PlainSimulator:
        return False
    held = (
        value for env in simulator.envs for layer in layers(env) for value in getattr(layer, "__dict__", {}).values()
    )
    return any(_has_drawn(one.bit_generator) for one in held if type(one) is np.random.Generator)


def _has_drawn(stream: np.random.BitGenerator) -> bool:
    """One that has only spawned others counts too."""
    seeds = stream.seed_seq
    if not isinstance(seeds, np.random.SeedSequence):
        return False
    return bool(seeds.n_children_spawned) or str(stream.state) != str(type(stream)(seeds).state)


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
        self._dealers = [_dealer_of(env) or Dealer() for env in self.envs]
        self._is_served = is_served(given)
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
        dealer.spare = self.hands[-1]
        if self._is_served:
            return super()._reset(slot, seed)
        dealer.begin(seed)
        install(self.envs[slot], dealer)
        with new_generators_served(dealer):
            return super()._reset(slot, seed)

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """A part that keeps a generator from these episodes gets ordinary values from it afterwards."""
        plants = [env.unwrapped for env in self.envs]
        generators = [getattr(plant, "_np_random", None) for plant in plants]
        try:
            yield
        finally:
            for plant, generator, dealer in zip(plants, generators, self._dealers, strict=True):
                dealer.spare = {}
                if getattr(plant, "_np_random", None) is dealer.standing:  # it never seeds its own
                    plant._np_random = generator
