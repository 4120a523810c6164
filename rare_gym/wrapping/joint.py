"""Several disturbances as one action space with one nominal."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

from rare_gym.nominal import families
from rare_gym.nominal.fixed import FixedNominal, box_parts, checked_probabilities
from rare_gym.wrapping.disturbances import Disturbance


class JointDisturbance:
    """Discrete or MultiDiscrete when every value is an index; otherwise one flat Box, with indices as floats."""

    action_space: spaces.Space
    nominal: Any

    def __init__(self, disturbances: list[Disturbance], env: gym.Env) -> None:
        self._slots: list[tuple[slice, tuple[int, ...] | None]] = []  # no shape: the value is an index
        parts: list[Any] = []
        vectors: list[np.ndarray] = []
        bounds: list[tuple[float, float]] = []
        for disturbance in disturbances:
            distribution, shape = disturbance.describe(env)
            if shape is None and _is_probabilities(distribution):
                vectors.append(checked_probabilities(distribution, len(distribution)))
                parts.append(stats.rv_discrete(values=(np.arange(len(distribution)), vectors[-1])))
                new_bounds = [(0.0, len(distribution) - 1.0)]
            else:
                shape = _own_shape(distribution) if shape is None else shape
                parts += box_parts(distribution, shape)
                new_bounds = [(-np.inf, np.inf)] * math.prod(shape)
            self._slots.append((slice(len(bounds), len(bounds) + len(new_bounds)), shape))
            bounds += new_bounds

        self.once_per_episode = np.zeros(len(bounds), dtype=bool)
        for disturbance, (columns, _) in zip(disturbances, self._slots, strict=True):
            self.once_per_episode[columns] = disturbance.once_per_episode

        if len(vectors) < len(disturbances):
            low, high = np.array(bounds).T
            self.action_space = spaces.Box(low, high, dtype=np.float64)
            self.nominal = parts
        elif len(vectors) == 1:
            self.action_space = spaces.Discrete(len(vectors[0]))
            self.nominal = vectors[0]
        else:
            self.action_space = spaces.MultiDiscrete([len(probs) for probs in vectors])
            self.nominal = vectors
        FixedNominal(self.nominal, self.action_space)  # an invalid parameter is best reported where it was given

    def split(self, action: np.ndarray) -> list[Any]:
        """Each disturbance's value, from a flat action."""
        return [
            round(action[columns.start]) if shape is None else action[columns].reshape(shape)
            for columns, shape in self._slots
        ]


def _is_probabilities(distribution: Any) -> bool:
    return isinstance(distribution, list | tuple | np.ndarray) and all(map(np.isscalar, distribution))


def _own_shape(distribution: Any) -> tuple[int, ...]:
    if families.is_distribution(distribution):
        return families.parameter_shape(distribution)
    return np.array(distribution, dtype=object).shape
