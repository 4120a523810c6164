"""The climb: where the proposal stops gaining, subset simulation takes the level the rest of the way.

Each stage stands in for a batch. Its episodes follow the nominal as it is given a score above the level, so they need
no weights to be trained on. They depend on each other, and so never count in the estimate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from algorithms.estimation.doubts import Doubt
from algorithms.estimation.record import Record
from algorithms.estimation.weights import effective_size, levelled_weights, log_sum
from algorithms.run.episodes import Episodes, evenly_picked
from algorithms.training.chains import Chains
from algorithms.training.levels import LevelSchedule

STALL_BATCHES = 6
STALL_GAIN = 1.0  # over those, in the level's log-probability; a slow proposal still learns more than chains teach it
LATEST_BATCHES = 3
STARVED_SIZE = 15.0  # effective elites a batch; with more, the proposal learns faster from its own than from chains
LEAST_SCORES = 10  # that differ, among the elites; a chain cannot climb a plateau
LATEST_START = 0.6  # of the budget; after that a climb would leave nothing to count
FAILED_SHARES = (0.25, 0.5)  # of the chains, for those that begin as failures: the score may give no hint of their mode
LEVELLED_SHARE = 0.4  # of the founders; moves make up for wrong weights, but not for a mode that has no chain
MOVES = 5  # of each chain in a stage
ACCEPTED = 0.35  # the share of moves that the step size is adapted to
STAGES_AT_THE_TOP = 2  # for the proposal to learn the failures
PATIENCE = 3  # stages without a rise
RETRY_GROWTH = 2  # of the episodes, after a climb has given up
TINY = 1e-300  # a defensive episode's weight may round to zero
DISAGREEMENT = 3.0  # standard errors of the climb's logarithm
SECOND_OPINION = (
    "The estimate lies far below a second opinion: subset simulation, which took over where the level stalled, found a "
    "probability of about {:.2g}. A way to fail has probably been lost. Run more episodes, or raise n_proposals."
)


class Finds(NamedTuple):
    """The episodes that a stage has accepted, with log-weights as in a batch of that many."""

    episodes: Episodes
    log_weights: np.ndarray


@dataclass
class Climb:
    """:ivar population: a weighted sample from above the level, or None while the proposal does the climbing.

    :ivar weights: of its chains. They sum to the probability of a score above the level.
    :ivar corrections: for each founder, what undoes the levelling of its weight; 0 if it had no need to climb.
    """

    population: Chains | None = None
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))
    corrections: np.ndarray = field(default_factory=lambda: np.empty(0))
    step_size: float = 0.5
    stages_left: int = 0
    next_try: int = 0  # in episodes
    n_owed: int = 0  # episodes of a stage that has begun

    def begin_if_stalled(
        self,
        record: Record,
        schedule: LevelSchedule,
        episodes: Episodes,
        progress: float,
        rng: np.random.Generator,
    ) -> None:
        """From the elites of the record's last batch, which `episodes` are."""
        if progress > LATEST_START or record.n_spent < self.next_try or not has_stalled(record, schedule):
            return
        recent = record.batches[-LATEST_BATCHES:]
        if np.median([effective_size(one.log_weights[one.scores > schedule.level]) for one in recent]) > STARVED_SIZE:
            return
        elite = np.flatnonzero((episodes.scores > schedule.level) & ~episodes.undecided)
        if len(np.unique(episodes.scores[elite])) < LEAST_SCORES:
            return
        log_weights = record.batches[-1].log_weights[elite]
        exact = np.exp(log_weights) / len(episodes)
        if not exact.any():
            return
        failed = episodes.scores[elite] > schedule.threshold
        self.population = Chains.at(episodes.take(elite), np.arange(len(elite)), rng)
        self.weights = exact.sum() * _founders_shares(log_weights, failed)
        self.corrections = np.where(failed, 0.0, (exact + TINY) / (self.weights + TINY))
        self.stages_left = PATIENCE

    def stage(
        self, schedule: LevelSchedule, play: Callable[[Chains, float], Episodes], rng: np.random.Generator
    ) -> Finds | None:
        """`play` runs a move of each chain. If it raises, the climb stands where it stood."""
        chains, weights = self._resampled(rng)
        floors = np.where(self._began_as_failures(chains), schedule.threshold, schedule.level)
        step_size = self.step_size
        visited: list[Chains] = []
        found: list[Episodes] = []
        places = np.full(len(chains), -1)  # of each chain's episode among those found
        stays = []
        for _ in range(MOVES):
            episodes = play(chains, step_size)
            accepted = episodes.scores > floors
            places[accepted] = sum(map(len, found)) + np.arange(accepted.sum())
            found.append(episodes.take(np.flatnonzero(accepted)))
            visited.append(chains := chains.after(Chains.at(episodes, chains.founders, rng), accepted))
            stays.append(places.copy())
            step_size = min(1.0, step_size * math.exp(accepted.mean() - ACCEPTED))
        self.population, self.step_size, self.n_owed = Chains.join(visited), step_size, 0
        self.weights = np.tile(weights, MOVES) / MOVES
        places = np.concatenate(stays)
        if not len(masses := np.bincount(places[places >= 0], self.weights[places >= 0])):
            return None
        return Finds(Episodes.join(found), np.log(weights.sum() * masses / masses.mean()))

    def _began_as_failures(self, chains: Chains) -> np.ndarray:
        return self.corrections[chains.founders] == 0

    def _resampled(self, rng: np.random.Generator) -> tuple[Chains, np.ndarray]:
        population: Any = self.population
        chances, failed = self.weights / self.weights.sum(), self._began_as_failures(population)
        if (share := chances[failed].sum()) and (rest := chances[~failed].sum()):
            wanted = np.clip(share, *FAILED_SHARES)
            chances = chances * np.where(failed, wanted / share, (1 - wanted) / rest)
        picked = evenly_picked(chances, self.n_owed // MOVES, rng)
        return population.take(picked), self.weights[picked] / chances[picked] / len(picked)

    def follow(self, earlier: float, schedule: LevelSchedule, record: Record) -> None:
        """After a stage, once the level has been raised from `earlier`, if it could be."""
        population: Any = self.population
        above = np.flatnonzero(population.scores > schedule.level)
        self.population, self.weights = population.take(above), self.weights[above]
        self.stages_left -= 1
        if schedule.level > earlier:
            self.stages_left = STAGES_AT_THE_TOP if schedule.level >= schedule.threshold else PATIENCE
            masses = self.corrections * np.bincount(population.founders[above], self.weights, len(self.corrections))
            if schedule.level >= schedule.threshold and masses.any():
                record.doubt(_second_opinion(masses))
        if not (self.stages_left and len(above)):
            self.population, self.n_owed = None, 0
            self.next_try = RETRY_GROWTH * record.n_spent

    def to_arrays(self) -> dict[str, np.ndarray]:
        figures = np.array([self.step_size, self.stages_left, self.next_try, self.n_owed])
        chains = {} if self.population is None else self.population.arrays()
        return {"figures": figures, "weights": self.weights, "corrections": self.corrections} | chains

    @classmethod
    def restored(cls, arrays: dict[str, np.ndarray]) -> "Climb":
        arrays = dict(arrays)
        figures, weights, corrections = map(arrays.pop, ("figures", "weights", "corrections"))
        step_size, *counts = figures.tolist()
        return cls(Chains(**arrays) if arrays else None, weights, corrections, step_size, *map(int, counts))


def _founders_shares(log_weights: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Evened out; but many light failures must not gain by it, or the level would leap past the other elites."""
    shares = levelled_weights(log_weights, LEVELLED_SHARE, np.inf)
    if failed.any() and not failed.all():
        failing = min(shares[failed].sum(), np.exp(log_sum(log_weights[failed]) - log_sum(log_weights)))
        for part, total in ((failed, failing), (~failed, 1 - failing)):
            shares[part] = total * levelled_weights(log_weights[part], LEVELLED_SHARE, np.inf)
    return shares


def _second_opinion(masses: np.ndarray) -> Doubt:
    """From the probability that each founder's chains carry. The fewer are left, the more chance has had a say
    (Chan and Lai, 2013)."""
    n_founders = effective_size(np.log(masses[masses > 0]))
    probability = float(masses.sum())
    least = probability * math.exp(-DISAGREEMENT / math.sqrt(n_founders))
    return Doubt(SECOND_OPINION.format(probability), until_probability=least)


def has_stalled(record: Record, schedule: LevelSchedule) -> bool:
    """Whether the last few batches have hardly lowered the probability of a score above the level."""
    if schedule.level >= schedule.threshold or len(record.batches) <= STALL_BATCHES or not len(schedule.ladder):
        return False
    levels, _, log_probabilities = schedule.ladder.T
    # One heavy weight may put a rung's probability above the last one's, which is no stall.
    gains = -np.diff(log_probabilities, prepend=0.0).clip(max=0.0)
    return bool(gains[levels > record.levels[-STALL_BATCHES]].sum() < STALL_GAIN)
