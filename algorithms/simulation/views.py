"""The SB3 `VecEnv` that `model.get_env()` and callbacks see. The collector does not step it."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from rare_gym.common.attributes import find_attribute, layers
from rare_gym.common.flat import flatten_observations, observation_size


def plain_view(envs: list[gym.Env]) -> DummyVecEnv:
    space = envs[0].observation_space
    entries = space.spaces.values() if isinstance(space, gym.spaces.Dict) else getattr(space, "spaces", [space])
    # SB3 holds only arrays, or one level of them.
    if any(entry.shape is None for entry in entries):
        flat = gym.spaces.Box(-np.inf, np.inf, (observation_size(space),), np.float64)
        envs = [
            gym.wrappers.TransformObservation(env, lambda one: flatten_observations(space, [one])[0], flat)
            for env in envs
        ]
    return DummyVecEnv([lambda env=env: env for env in envs])  # type: ignore[misc]


class VectorEnvView(VecEnv):
    def __init__(self, env: gym.vector.VectorEnv) -> None:
        self.vector_env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Any:
        observations, _ = self.vector_env.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, _ = self.vector_env.step(self._actions)
        ended = terminated | truncated
        if ended.any() and self.vector_env.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            observations, _ = self.vector_env.reset(options={"reset_mask": ended.copy()})
        return observations, rewards, ended, [{"TimeLimit.truncated": flag} for flag in truncated & ~terminated]

    def close(self) -> None:
        self.vector_env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [find_attribute(self.vector_env, attr_name) for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        wrapped = any(isinstance(layer, wrapper_class) for layer in layers(self.vector_env))
        return [wrapped for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise TypeError("Set the attribute on the Gymnasium vector environment itself: `get_env().vector_env`.")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        raise TypeError("Call the method on the Gymnasium vector environment itself: `get_env().vector_env`.")
