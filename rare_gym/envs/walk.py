"""A Gaussian random walk that fails on either side."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import stats

from rare_gym.common.validation import count, positive
from rare_gym.envs.built_in import BuiltInEnv


class Walk(BuiltInEnv):
    """Sums `horizon` steps of `width` standard normals, scaled so that the end point is standard normal.

    It fails above `failure_threshold` or below minus `lower_threshold` (by default the same).
    Observation: the step and the position.
    """

    observation_names = ("step", "position")

    def __init__(
        self,
        horizon: int = 20,
        width: int = 1,
        failure_threshold: float = 5.0,
        lower_threshold: float | None = None,
    ) -> None:
        self.horizon = count("horizon", horizon)
        self.width = count("width", width)
        self.failure_threshold = positive("failure_threshold", failure_threshold)
        self.lower_threshold = None if lower_threshold is None else positive("lower_threshold", lower_threshold)
        self.observation_space = spaces.Box(np.array([0, -np.inf]), np.array([horizon, np.inf]), dtype=np.float64)
        self.action_space = spaces.Box(-100.0, 100.0, (self.width,), np.float32)

    @property
    def exact_probability(self) -> float:
        return float(stats.norm.sf([self.failure_threshold, self.lower_threshold or self.failure_threshold]).sum())

    def default_nominal(self) -> Any:
        return stats.norm()

    def start(self, seeds: np.ndarray) -> np.ndarray:
        return np.zeros((len(seeds), 2))

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        step = states[:, 0] + 1
        position = states[:, 1] + actions.sum(axis=1, dtype=np.float64) / math.sqrt(self.horizon * self.width)
        stretch = self.failure_threshold / (self.lower_threshold or self.failure_threshold)
        ended = step >= self.horizon
        return np.array([step, position]).T, np.where(ended, np.maximum(position, -stretch * position), 0.0), ended
