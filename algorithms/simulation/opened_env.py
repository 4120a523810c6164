"""Whatever a user gave as `env`, in the one form that the rest of the library sees."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import VecEnv

from algorithms.run.keywords import is_storable
from algorithms.simulation.factory import EnvMaker
from algorithms.simulation.simulators.base import Simulator
from algorithms.simulation.wrappers import Wrappers
from rare_gym.common.attributes import find_attribute
from rare_gym.common.flat import same_observations
from rare_gym.envs.built_in import BuiltInEnv
from rare_gym.nominal.state_dependent import ObservationMap
from rare_gym.wrapping.audit import AUDIT, Audit


@dataclass(frozen=True)
class OpenedEnv:
    simulator: Simulator
    observation_space: gym.Space
    action_space: gym.Space
    n_envs: int  # of the view
    make_view: Callable[[], VecEnv]
    wrappers: Wrappers
    first_env: gym.Env | None = None  # if there is a plain one in this process
    portable: Any = None  # what a remote worker can open again
    normalize: ObservationMap | None = None
    maker: EnvMaker | None = None  # of the environments that are ours to close

    @cached_property
    def view(self) -> VecEnv:
        return self.make_view()

    def require_spaces(self, observation_space: gym.Space, action_space: gym.Space) -> None:
        if not same_observations(self.observation_space, observation_space):
            raise ValueError(f"Observation spaces do not match: {observation_space} != {self.observation_space}")
        if self.action_space != action_space:
            raise ValueError(f"Action spaces do not match: {action_space} != {self.action_space}")

    @property
    def plain_env(self) -> gym.Env | None:
        """In this process. A crash may have had the first one replaced."""
        return next(iter(self.simulator.local_envs), self.first_env)

    @property
    def replay_env(self) -> gym.Env | None:
        guard = self.simulator.guard
        return self.plain_env if guard is None else guard.envs[0]

    @cached_property
    def is_audited(self) -> bool:
        return self.wrappers.attribute(AUDIT) is not None

    def audits(self) -> list[Audit]:
        """What each environment's wrapper has noticed."""
        if self.simulator.guard is not None:
            return list(self.simulator.guard.audits())
        if envs := self.simulator.local_envs:
            return [find_attribute(env, AUDIT) for env in envs]
        return self.wrappers.attribute_of_members(AUDIT)

    def uses_any(self, envs: list[Any]) -> bool:
        own = [*self.wrappers.vector, *self.wrappers.local, *self.simulator.local_envs]
        return any(env is layer for env in envs for layer in own)

    def close(self) -> None:
        if self.simulator.guard is not None:
            self.simulator.guard.close()
        if self.maker is not None:
            self.maker.close()

    def parameters(self) -> dict[str, Any]:
        """The settings of the dynamics, where the environment can tell them."""
        core = None if self.plain_env is None else self.plain_env.unwrapped
        return core.parameters() if isinstance(core, BuiltInEnv) else {}

    def recipe(self) -> dict[str, Any] | None:
        """The id and keywords that make this very environment again, if any do."""
        spec = self.plain_env.spec if self.plain_env is not None else None
        if spec is None or spec.additional_wrappers:
            return None
        kwargs = spec.kwargs | self.parameters()
        kwargs.pop("render_mode", None)
        if spec.max_episode_steps is not None:
            kwargs["max_episode_steps"] = spec.max_episode_steps
        return {"env": spec.id, "kwargs": kwargs} if is_storable(kwargs) else None
