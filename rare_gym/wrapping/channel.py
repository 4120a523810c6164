"""What the wrapper reports beside the observation: the control, and what the controller and the simulator remember."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from rare_gym.common.interface import NUMBERS, without_tensor
from rare_gym.wrapping.disturbances import Disturbance, SiteDraws, is_held, overrides
from rare_gym.wrapping.memory import MEMORY_SIZE

REPORT = "rare_gym_control"  # in a step's info
CONTROL_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


class ControlChannel(NamedTuple):
    """The parts of a report: the control that the environment got, and then what is remembered for the next step."""

    control_size: int
    memory_size: int

    def flatten(self, control: Any) -> np.ndarray:
        """NaN for one that does not fit its space, which the environment may well accept."""
        if self.control_size == 1 and isinstance(control, NUMBERS):
            return np.array((control,), dtype=np.float64)
        try:
            return np.array(without_tensor(control), dtype=np.float64).reshape(self.control_size)
        except (TypeError, ValueError):
            return np.full(self.control_size, np.nan)

    def with_memories(self, states: np.ndarray, last_reports: np.ndarray) -> np.ndarray:
        """They go first, since a state's last columns are found from its end."""
        return np.hstack([last_reports[:, self.control_size :], states]) if self.memory_size else states


NO_CHANNEL = ControlChannel(0, 0)


def channel_of(disturbances: list[Disturbance], space: spaces.Space, remembers: bool, n_hidden: int) -> ControlChannel:
    """The control is in it where disturbances reach the environment by no other way.

    There is none where all is settled by the first step's draws, which no one control shows.
    """
    changing = [one for one in disturbances if not is_held(one)]
    memory_size = MEMORY_SIZE * remembers + n_hidden
    if any(isinstance(one, SiteDraws) for one in changing):
        return ControlChannel(0, memory_size)
    if not (isinstance(space, CONTROL_SPACES) and changing):
        return NO_CHANNEL
    if any(overrides(one, "disturb_environment") for one in changing):
        return NO_CHANNEL
    return ControlChannel(math.prod(space.shape or ()), memory_size)


def report_in(info: Any) -> np.ndarray | None:
    return info.get(REPORT) if isinstance(info, dict) else None
