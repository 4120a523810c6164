"""The climb: where the proposal stops gaining, subset simulation takes the level the rest of the way.

Each stage stands in for a batch. Its episodes follow the nominal as it is given a score above the level, so they need
no weights to be trained on. They depend on each other, and so never count in the estimate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from algorithms.estimation.doubts import Doubt
from algorithms.estimation.record import Record
from algorithms.estimation.weights import effective_size, log_sum
from algorithms.run.episodes import Episodes, evenly_picked
from algorithms.training.chains import Chains
from algorithms.training.levels import LevelSchedule

STALL_BATCHES = 6
STALL_GAIN = 1.0  # over those, in the level's log-probability; one good batch gains more
STARVED_SIZE = 15.0  # effective elites a batch; with more, the proposal learns faster from its own than from chains
LEAST_SCORES = 10  # that differ, among the elites; a chain cannot climb a plateau
LATEST_START = 0.6  # of the budget; after that a climb would leave nothing to count
MOVES = 5  # of each chain in a stage
ACCEPTED = 0.35  # the share of moves that the step size is adapted to
STAGES_AT_THE_TOP = 2  # for the proposal to learn the failures
PATIENCE = 3  # stages without a rise
RETRY_GROWTH = 2  # of the episodes, after a climb has given up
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
    """:ivar population: a sample from above the level, or None while the proposal does the climbing."""

    population: Chains | None = None
    log_probability: float = 0.0  # of a score above the level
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
        recent = record.batches[-STALL_BATCHES // 2 :]
        if np.median([effective_size(one.log_weights[one.scores > schedule.level]) for one in recent]) > STARVED_SIZE:
            return
        elite = np.flatnonzero((episodes.scores > schedule.level) & ~episodes.undecided)
        if len(np.unique(episodes.scores[elite])) < LEAST_SCORES:
            return
        log_weights = record.batches[-1].log_weights[elite]
        picked = elite[evenly_picked(np.exp(log_weights - log_weights.max()), len(elite), rng)]
        self.population = Chains.at(episodes.take(picked), picked, rng)
        self.log_probability = float(log_sum(log_weights)) - math.log(len(episodes))
        self.stages_left = PATIENCE

    def stage(self, level: float, play: Callable[[Chains, float], Episodes], rng: np.random.Generator) -> Finds | None:
        """`play` runs a move of each chain. If it raises, the climb stands where it stood."""
        population: Any = self.population
        chains = population.take(evenly_picked(np.ones(len(population)), self.n_owed // MOVES, rng))
        step_size = self.step_size
        visited: list[Chains] = []
        found: list[Episodes] = []
        places = np.full(len(chains), -1)  # of each chain's episode among those found
        stays = []
        for _ in range(MOVES):
            episodes = play(chains, step_size)
            accepted = episodes.scores > level
            places[accepted] = sum(map(len, found)) + np.arange(accepted.sum())
            found.append(episodes.take(np.flatnonzero(accepted)))
            visited.append(chains := chains.after(Chains.at(episodes, chains.founders, rng), accepted))
            stays.append(places[places >= 0])
            step_size = min(1.0, step_size * math.exp(accepted.mean() - ACCEPTED))
        self.population, self.step_size, self.n_owed = Chains.join(visited), step_size, 0
        if not len(counts := np.bincount(np.concatenate(stays))):
            return None
        return Finds(Episodes.join(found), self.log_probability + np.log(counts / counts.mean()))

    def follow(self, earlier: float, schedule: LevelSchedule, record: Record) -> None:
        """After a stage, once the level has been raised from `earlier`, if it could be."""
        population: Any = self.population
        above = np.flatnonzero(population.scores > schedule.level)
        self.log_probability += math.log(max(len(above), 1) / len(population))
        self.population = population.take(above)
        self.stages_left -= 1
        if schedule.level > earlier:
            self.stages_left = STAGES_AT_THE_TOP if schedule.level >= schedule.threshold else PATIENCE
            if schedule.level >= schedule.threshold and len(above):
                record.doubt(self._second_opinion(population.founders[above]))
        if not (self.stages_left and len(above)):
            self.population, self.n_owed = None, 0
            self.next_try = RETRY_GROWTH * record.n_spent

    def _second_opinion(self, founders: np.ndarray) -> Doubt:
        """The fewer founders are left, the more chance has had a say (Chan and Lai, 2013)."""
        n_founders = effective_size(np.log(np.unique(founders, return_counts=True)[1]))
        probability = math.exp(self.log_probability)
        least = probability * math.exp(-DISAGREEMENT / math.sqrt(n_founders))
        return Doubt(SECOND_OPINION.format(probability), until_probability=least)

    def to_arrays(self) -> dict[str, np.ndarray]:
        figures = [self.log_probability, self.step_size, self.stages_left, self.next_try, self.n_owed]
        return {"figures": np.array(figures)} | ({} if self.population is None else self.population.arrays())

    @classmethod
    def restored(cls, arrays: dict[str, np.ndarray]) -> "Climb":
        chains = {name: array for name, array in arrays.items() if name != "figures"}
        log_probability, step_size, *counts = arrays["figures"].tolist()
        return cls(Chains(**chains) if chains else None, log_probability, step_size, *map(int, counts))


def has_stalled(record: Record, schedule: LevelSchedule) -> bool:
    """Whether the last few batches have hardly lowered the probability of a score above the level."""
    if schedule.level >= schedule.threshold or len(record.batches) <= STALL_BATCHES or not len(schedule.ladder):
        return False
    levels, _, log_probabilities = schedule.ladder.T
    # One heavy weight may put a rung's probability above the last one's, which is no stall.
    gains = -np.diff(log_probabilities, prepend=0.0).clip(max=0.0)
    return bool(gains[levels > record.levels[-STALL_BATCHES]].sum() < STALL_GAIN)
