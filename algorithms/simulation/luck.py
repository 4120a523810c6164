"""Episodes in which a simulator's own generator now and then gives a far-out value, each with its weight.

No proposal reaches a draw that `SimulatorNoise` does not serve. A failure that needs one of its rare values would go
unseen, and the estimate look sound.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from algorithms.run.episodes import Episodes, Wave
from algorithms.simulation.collector import Collector, FrozenMixture
from algorithms.simulation.guard.process import SimulatorDied
from algorithms.simulation.simulators.base import Simulator
from algorithms.simulation.simulators.plain import PlainSimulator
from rare_gym.common.attributes import find_attribute, layers
from rare_gym.common.interface import checked_reset
from rare_gym.serving.dealer import Dealer
from rare_gym.serving.generator import Site
from rare_gym.serving.installing import install, new_generators_served

REACH = 6.5  # deviations: a chance of 4e-11
FAR_DRAWS = 1.5  # an episode, shared equally among the lines that draw
MAX_RATE = 0.5


def is_served(simulator: Simulator) -> bool:
    return isinstance(simulator, PlainSimulator) and any(simulator.ask_all(_has_dealer))


def _has_dealer(env: Any) -> bool:
    return find_attribute(env, "noise_dealer") is not None


def draws_its_own_luck(simulator: Simulator) -> bool:
    return isinstance(simulator, PlainSimulator) and any(simulator.ask_all(_has_drawn))


def _has_drawn(env: Any) -> bool:
    """Whether an episode has moved an ordinary generator that it holds on from its seed, or spawned others from it."""
    held = (value for layer in layers(env) for value in getattr(layer, "__dict__", {}).values())
    for stream in (one.bit_generator for one in held if type(one) is np.random.Generator):
        seeds = stream.seed_seq
        if isinstance(seeds, np.random.SeedSequence) and (
            seeds.n_children_spawned or str(stream.state) != str(type(stream)(seeds).state)
        ):
            return True
    return False


class Hand:
    """An episode's normals: mostly nominal, and at each site's rate uniform within the reach.

    :ivar counts: of the draws at each site.
    """

    def __init__(self, rates: dict[Site, float], rng: np.random.Generator) -> None:
        self._rates = rates
        self._rng = rng
        self.counts: Counter[Site] = Counter()
        self.log_weight = 0.0
        self.farthest: tuple[float, Site | None] = (0.0, None)

    def get(self, site: Site, /) -> Iterator[float]:
        rate = self._rates.get(site, 0.0)
        while True:
            self.counts[site] += 1
            z = self._rng.uniform(-REACH, REACH) if self._rng.random() < rate else self._rng.standard_normal()
            wide = math.sqrt(math.tau) * math.exp(z**2 / 2) / (2 * REACH) if abs(z) <= REACH else 0.0
            self.log_weight -= math.log1p(rate * (wide - 1))
            self.farthest = max(self.farthest, (abs(z), site), key=lambda pair: pair[0])
            yield z


def counts_of(hands: Sequence[Hand]) -> Counter[Site]:
    return sum((hand.counts for hand in hands), Counter())


@dataclass(frozen=True)
class LuckyEpisodes(Episodes):
    hands: np.ndarray = None  # type: ignore[assignment]


class Lucky:
    """Stands where a mixture would. It widens the lines that drew in the earlier hands."""

    may_crash = True

    def __init__(self, mixture: FrozenMixture, earlier: Sequence[Hand]) -> None:
        self.report_size = mixture.report_size
        self.start_choice = mixture.start_choice
        self.start_wave = mixture.start_wave
        counts = counts_of(earlier)
        self._rates = {site: min(FAR_DRAWS * len(earlier) / len(counts) / n, MAX_RATE) for site, n in counts.items()}

    def collect(self, simulator: Any, collector: Collector, waves: Sequence[Wave]) -> LuckyEpisodes:
        return LuckyEpisodes.join([self._play(simulator, collector, wave) for wave in waves])

    def _play(self, simulator: PlainSimulator, collector: Collector, wave: Wave) -> LuckyEpisodes:
        noises = (wave.noise_for(1, wave.offset + slot) for slot in range(len(wave.seeds)))
        hands = np.array([Hand(self._rates, rng) for rng in noises], dtype=object)
        simulator.resets = lambda slot, seed: simulator.apply(slot, _reset_with, seed, hands[slot])
        try:
            episodes = collector.collect(self, [wave])
        finally:
            simulator.resets = None
            for slot in range(len(hands)):
                with suppress(SimulatorDied):
                    hands[slot] = simulator.apply(slot, _take_back) or hands[slot]
        return LuckyEpisodes(**episodes.arrays(), hands=hands)


class _Loan(NamedTuple):
    dealer: Dealer
    hand: Hand
    generator: Any  # the environment's own


_loans: dict[int, _Loan] = {}  # by the id of an environment, in whichever process it lives


def _reset_with(env: Any, seed: int, hand: Hand) -> Any:
    dealer = find_attribute(env, "noise_dealer") or Dealer()
    _loans[id(env)] = _Loan(dealer, hand, getattr(env.unwrapped, "_np_random", None))
    dealer.spare = hand
    if _has_dealer(env):
        return checked_reset(env, seed=seed)[0]
    dealer.begin(seed)
    install(env, dealer)
    with new_generators_served(dealer):
        return checked_reset(env, seed=seed)[0]


def _take_back(env: Any) -> Hand | None:
    """A part that keeps a generator from the episode gets ordinary values from it afterwards."""
    if (loan := _loans.pop(id(env), None)) is None:
        return None
    loan.dealer.spare = {}
    if getattr(env.unwrapped, "_np_random", None) is loan.dealer.standing:  # it never seeds its own
        env.unwrapped._np_random = loan.generator
    return loan.hand
