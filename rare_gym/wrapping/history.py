"""A summary of an episode so far, from which a proposal can learn a requirement over time that it cannot read.

The last values say whether a breach is under way, and the levels that were held say whether one has happened.
"""

from typing import NamedTuple

import numpy as np

# All of these are part of the wrapper's observation, and so of saved fingerprints.
MAX_SIZE = 128  # more would leave the training buffer too few episodes
WINDOWS = np.array([1, 3, 2, 5, 8])  # steps; the most telling first
# Rows of: two earlier values, the sum, the highest level held over each window, and the lowest. Most telling first.
ORDER = np.array([0, 1, 3, 8, 4, 9, 2, 5, 10, 6, 11, 7, 12])


class Past(NamedTuple):
    """Where the summary lies in the wrapper's observation."""

    columns: np.ndarray  # (signals, figures), counted from the observation's end
    n_observed: int  # by which to tell that a wrapper further out has changed the observation


class History:
    """Where the signals are many, each gets fewer figures."""

    def __init__(self, n_signals: int) -> None:
        self._rows = ORDER[: MAX_SIZE // n_signals]
        self.size = n_signals * len(self._rows)
        self.columns = np.arange(self.size).reshape(-1, n_signals).T
        self.values = np.zeros(self.size)

    def begin(self, signals: np.ndarray) -> None:
        """Before the start, each is taken to have had its first value."""
        if self.size:
            self._recent = np.repeat(signals[None], WINDOWS.max(), axis=0)
            self._sum = np.zeros((1, len(signals)))
            self._highest = self._lowest = self._recent[WINDOWS - 1]
            self.add(signals)

    def add(self, signals: np.ndarray) -> None:
        if self.size:
            self._recent = np.concatenate([signals[None], self._recent[:-1]])
            self._sum = self._sum + np.where(np.isfinite(signals), signals, 0.0)
            self._highest = np.fmax(self._highest, np.minimum.accumulate(self._recent)[WINDOWS - 1])
            self._lowest = np.fmin(self._lowest, np.maximum.accumulate(self._recent)[WINDOWS - 1])
            self.values = np.concatenate([self._recent[1:3], self._sum, self._highest, self._lowest])[
                self._rows
            ].ravel()
