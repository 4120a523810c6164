"""What went into the wrapped environment in a step, and what came out that the wrapper's observation does not show."""

import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rare_gym.common.flat import flatten_observations, observation_size
from rare_gym.wrapping.channel import ControlChannel

N_RESULTS = 3


class PlantSteps(NamedTuple):
    """With a row for each step."""

    observations: np.ndarray  # before it; the first is the start as the disturbances have set it
    controls: np.ndarray
    rewards: np.ndarray
    risks: np.ndarray
    terminated: np.ndarray


class PlantLog:
    """:ivar row: of the last step."""

    def __init__(self, env: gym.Env) -> None:
        self._space = env.observation_space
        self.n_observed = observation_size(self._space)
        self.controls = ControlChannel(math.prod(env.action_space.shape or ()), 0)
        self.row = np.full(self.n_observed + self.controls.control_size + N_RESULTS, np.nan)

    @classmethod
    def kept_by(cls, wrapper: Any) -> "PlantLog":
        wrapper.plant_log = wrapper.plant_log or cls(wrapper.env)
        return wrapper.plant_log

    def before(self, observation: Any, control: Any) -> None:
        flat = flatten_observations(self._space, [observation])[0]
        self.row = np.concatenate([flat, self.controls.flatten(control), np.full(N_RESULTS, np.nan)])

    def after(self, reward: float, risk: float, terminated: bool) -> None:
        self.row[-N_RESULTS:] = reward, risk, terminated

    def split(self, rows: np.ndarray) -> PlantSteps:
        rewards, risks, terminated = rows[:, -N_RESULTS:].T
        observations, controls = np.split(rows[:, :-N_RESULTS], [self.n_observed], axis=1)
        return PlantSteps(observations, controls, rewards, risks, terminated == 1)
