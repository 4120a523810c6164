"""Problems whose ways to fail are many, unlike or hidden. Each was made to need one mechanism."""

import math
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.problems.suite import Accumulator, Channels, Problem
from benchmarks.problems.truths import first_passage_probability


class AnyOfSixteen(Accumulator):
    """At first its failures look like one wide cloud, with too few to each mode."""

    exact_probability = 1 - (1 - 2 * stats.norm.sf(4.5)) ** 16

    def __init__(self) -> None:
        super().__init__(1, 16, 16, 4.5)

    def score(self, totals: np.ndarray) -> np.ndarray:
        return np.abs(totals).max(axis=1)


class UnequalSpeeds(Channels):
    """Eight channels, from nearly white to slow."""

    KEPT = np.linspace(0.3, 0.95, 8)

    def __init__(self) -> None:
        super().__init__(width=8)

    @property
    def exact_probability(self) -> float:
        return 1 - math.prod(1 - first_passage_probability(kept, 5.0, self.horizon) for kept in self.KEPT)

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self.KEPT * states[:, 2:] + np.sqrt(1 - self.KEPT**2) * actions
        highest = np.maximum(states[:, 1], values.max(axis=1))
        ended = states[:, 0] + 1 >= self.horizon
        return np.column_stack([states[:, 0] + 1, highest, values]), np.where(ended, highest, 0.0), ended


class Spike(Accumulator):
    """A walk, and a second normal that shows nothing until one draw of it is above 5.3. That is 80% of the failures."""

    exact_probability = 1 - stats.norm.cdf(5.0) * stats.norm.cdf(5.3) ** 20

    def __init__(self) -> None:
        super().__init__(20, 2, 1, 5.0)

    def increments(self, actions: np.ndarray) -> np.ndarray:
        return actions[:, 0] / math.sqrt(20) + 100.0 * (actions[:, 1] > 5.3)


PROBLEMS = {
    "sixteen": Problem("Either side of sixteen normals", AnyOfSixteen),
    "four": Problem("Four channels", partial(Channels, width=4)),
    "speeds": Problem("Eight channels of unequal speed", UnequalSpeeds),
    "many": Problem("24 channels, turned", partial(Channels, width=24, turned=True)),
    "spike": Problem("Hidden spike", Spike),
}
