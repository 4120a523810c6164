"""Calls those hooks of the disturbances that get the environment, under the eyes of `hook_checks`."""

from typing import Any

import gymnasium as gym

from rare_gym.common.interface import copied
from rare_gym.wrapping.disturbances import Disturbance, InitialState, is_held, overrides
from rare_gym.wrapping.hook_checks import CompoundingCheck, StrayCheck


class EnvironmentHooks:
    def __init__(self, disturbances: list[Disturbance], env: gym.Env) -> None:
        self._disturbances = disturbances
        self._acts = [overrides(one, "disturb_environment") for one in disturbances]
        self._compounding = {
            index: CompoundingCheck(one) for index, one in enumerate(disturbances) if self._acts[index] and is_held(one)
        }
        self._strays = StrayCheck(env)

    @property
    def findings(self) -> list[str]:
        return [self._strays.finding, *(check.finding for check in self._compounding.values())]

    def reset(self, env: gym.Env) -> None:
        for disturbance in self._disturbances:
            disturbance.reset(env)
        self._strays.look()

    def start(self, env: gym.Env, pairs: list[tuple[Disturbance, Any]]) -> Any:
        """The first observation, if a disturbance sets the start. Parameters come first: it may depend on them."""
        observation = None
        for disturbance, value in pairs:
            disturbance.disturb_episode(env, copied(value))
        for disturbance, value in pairs:
            if isinstance(disturbance, InitialState):
                observation = disturbance.first_observation(env, value)
        self._strays.look()
        return observation

    def before_step(self, env: gym.Env, index: int, value: Any, step: int) -> None:
        if index in self._compounding:
            self._compounding[index].disturb(env, value, step)
        else:
            self._disturbances[index].disturb_environment(env, value)
        if self._acts[index]:
            self._strays.look()
