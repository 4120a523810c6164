"""Reads from the states how far an episode has come towards failure, in the units of its score."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from algorithms.run.episodes import STEP_COLUMN
from algorithms.training.buffers import Rollouts

N_TRIED = 6  # of the columns and their negatives: those whose peaks go most closely with the scores
MISFIT = 1e-2  # of the scores' deviation; it allows for single precision
LEAST_MATCHING = 0.8  # of the safe scores; the others peak at their last step, which no state shows


class Gauge(NamedTuple):
    """gain * (a column) + offset, whose peak over an episode is its score. Without a gain it never reads anything."""

    column: float = 0
    gain: float = 0.0
    offset: float = -np.inf

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The first state has no score yet."""
        with np.errstate(invalid="ignore"):
            readings = self.gain * states[:, int(self.column)] + self.offset
        return np.where((states[:, STEP_COLUMN] > 0) & ~np.isnan(readings), readings, -np.inf)

    @classmethod
    def of(cls, data: Rollouts, threshold: float) -> "Gauge":
        safe = (data.scores <= threshold) & np.isfinite(data.scores) & (data.lengths > 1)
        scores = data.scores[safe]
        _, groups, counts = np.unique(scores, return_inverse=True, return_counts=True)
        if len(counts) < 2:
            return cls()
        later = np.column_stack([data.starts + 1, data.starts + data.lengths])[safe].ravel()
        later = later[later < data.n_steps]
        peaks = np.hstack([np.fmax.reduceat(data.states, later), -np.fmin.reduceat(data.states, later)])[::2]
        with np.errstate(all="ignore"):
            closeness = np.nan_to_num((scores - scores.mean()) @ peaks / peaks.std(axis=0), posinf=0.0)
        best, most = cls(), LEAST_MATCHING
        for index in np.argsort(-closeness, kind="stable")[:N_TRIED]:
            if closeness[index] <= 0 or not np.ptp(peaks[:, index]):
                continue
            gain, offset, *_ = stats.theilslopes(scores, peaks[:, index], method="joint")
            matches = np.abs(gain * peaks[:, index] + offset - scores) < MISFIT * scores.std()
            if gain > 0 and (matching := np.average(matches, weights=1 / counts[groups])) > most:
                is_negative, column = divmod(int(index), data.states.shape[1])
                best, most = cls(column, -gain if is_negative else gain, offset), matching
        return best
