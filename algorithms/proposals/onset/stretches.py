"""The steps that led up to each elite's crossing of the level. They are all that the burst learns from."""

from dataclasses import dataclass, replace

import numpy as np

from algorithms.proposals.onset.gauge import MISFIT, Gauge
from algorithms.run.episodes import STEP_COLUMN, Ragged
from algorithms.training.buffers import Rollouts, training_weights

MAX_BYTES = 16 * 2**20
MAX_STRETCHES = 2_000


@dataclass(frozen=True)
class Stretches(Ragged):
    PER_STEP = ("states", "draws", "nominal_log_probs")
    states: np.ndarray
    draws: np.ndarray
    nominal_log_probs: np.ndarray
    masses: np.ndarray  # for training; those of a batch sum to its effective size
    initial_log_weights: np.ndarray  # of the start and the held values

    @classmethod
    def of(cls, elites: Rollouts, gauge: Gauge, level: float, window: int) -> "Stretches":
        """One that falls short of `level` ends at its own peak: the way up is the same, however far it goes on."""
        ends = _ends(elites, gauge, level)
        steps, row_ends = elites.states[:, STEP_COLUMN], np.repeat(ends, elites.lengths)
        cut = elites.steps_where((row_ends - window <= steps) & (steps < row_ends))
        log_weights = elites.partial_log_weights[elites.starts + ends - 1].astype(float)
        weights = training_weights(log_weights, elites.defensive_finds)
        given = cut.states, cut.draws, cut.nominal_log_probs
        return cls(cut.lengths, *given, weights / (weights @ weights), elites.initial_log_weights)

    @property
    def last_steps(self) -> np.ndarray:
        return self.states[self.starts + self.lengths - 1, STEP_COLUMN]

    def faded(self, factor: float) -> "Stretches":
        return replace(self, masses=factor * self.masses)

    def latest(self) -> "Stretches":
        step_bytes = sum(getattr(self, name)[0].nbytes for name in self.PER_STEP)
        fitting = self.lengths[::-1].cumsum().searchsorted(MAX_BYTES // step_bytes)
        return self.last(int(np.clip(fitting, 1, MAX_STRETCHES)))

    def monotone_columns(self) -> np.ndarray:
        """Such as clocks, and the score so far. They tell the stretches apart, and nothing of how a burst goes on."""
        is_pair = self.states[:-1, STEP_COLUMN] > 0  # the first state has no score yet
        is_pair[self.starts[1:] - 1] = False
        before, after = self.states[:-1][is_pair], self.states[1:][is_pair]
        return (after > before).any(axis=0) != (after < before).any(axis=0)


def _ends(elites: Rollouts, gauge: Gauge, level: float) -> np.ndarray:
    """The number of steps up to each one's crossing; all of them, where no state shows it."""
    ends = elites.lengths.copy()
    finite = elites.scores[np.isfinite(elites.scores)]
    tolerance = MISFIT * finite.std() if len(finite) else 0.0
    for index, readings in enumerate(np.split(gauge(elites.states), elites.starts[1:])):
        if (peak := readings.max()) > level:
            ends[index] = (readings > level).argmax()
        elif np.isclose(peak, elites.scores[index], 1e-5, tolerance):
            ends[index] = readings.argmax()
    return ends
