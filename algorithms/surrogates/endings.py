"""When a learned plant's episode terminates: as one of its coordinates leaves a box."""

from typing import NamedTuple

import numpy as np


class Bounds(NamedTuple):
    """Upper limits on each coordinate, and then on each one's negative."""

    limits: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray, terminated: np.ndarray) -> "Bounds":
        """The fewest that explain the terminations. Any other kind, such as a goal, is left out."""
        sides = np.hstack([states, -states])
        reached = np.nanmax(sides[~terminated], axis=0, initial=-np.inf)
        limits = np.full(sides.shape[1], np.inf)
        left = sides[terminated]
        while (beyond := (left > reached) & np.isfinite(reached)).any():
            side = beyond.sum(axis=0).argmax()
            limits[side] = (reached[side] + left[beyond[:, side], side].min()) / 2
            left = left[~beyond[:, side]]
        return cls(limits)

    def are_passed(self, states: np.ndarray) -> np.ndarray:
        return np.asarray((np.hstack([states, -states]) > self.limits).any(axis=1))
