"""One small interface over plain, batched and vector environments.

Episodes run in *waves*: up to `width` of them start together, and the wave lasts until all have ended.
So no episode is cut off or preferred for being short, and autoreset never touches one that counts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import iterate
from stable_baselines3.common.vec_env import VecEnv

from rare_gym.envs.batchable import BatchableEnv
from rare_gym.flat import flatten_observations

Step = tuple[np.ndarray, np.ndarray, np.ndarray]  # flat observations, rewards, and which episodes ended


class Simulator(ABC):
    width: int

    @abstractmethod
    def begin(self, seeds: np.ndarray) -> np.ndarray:
        """Start an episode in each of the first slots, one for each of the consecutive seeds."""

    @abstractmethod
    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        """Step the slots still running. An ended episode gives its own last observation."""


class BatchedSimulator(Simulator):
    def __init__(self, core: BatchableEnv, width: int) -> None:
        self._core, self.width = core, width

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        self._core.reset(seed=int(seeds[0]))  # seeds any noise that the dynamics draw
        self._states = self._core.start(seeds)
        return self._states

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        states, rewards, ended = self._core.advance(self._states, actions)
        self._states = states[~ended] if ended.any() else states
        return states, rewards, ended


class PlainSimulator(Simulator):
    """Plain environments side by side. Any beyond those given are made when first needed."""

    def __init__(self, envs: list[Any], width: int, make_env: Callable[[], gym.Env] | None = None) -> None:
        self._envs, self.width, self._make_env = list(envs), width, make_env
        self._space = envs[0].observation_space
        self._map: Callable[..., Iterable[Any]] = map

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        while self._make_env is not None and len(self._envs) < len(seeds):
            self._envs.append(self._make_env())
        first = self._map(lambda env, seed: env.reset(seed=seed)[0], self._envs, seeds.tolist())
        return flatten_observations(self._space, list(first))

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        envs = self._envs
        results = self._map(lambda slot, action: envs[slot].step(action), slots.tolist(), actions)
        observations, rewards, terminated, truncated, _ = zip(*results, strict=True)
        return (
            flatten_observations(self._space, observations),
            np.array(rewards, dtype=np.float64).reshape(len(slots)),
            np.logical_or(terminated, truncated).reshape(len(slots)),
        )


class _SubprocessEnv:
    def __init__(self, venv: VecEnv, index: int) -> None:
        self._venv, self._index, self.observation_space = venv, index, venv.observation_space

    def reset(self, seed: int) -> Any:
        return self._venv.env_method("reset", seed=seed, indices=self._index)[0]

    def step(self, action: Any) -> Any:
        return self._venv.env_method("step", action, indices=self._index)[0]


class SubprocessSimulator(PlainSimulator):
    """A SubprocVecEnv, whose own `step` would step every process, needed or not. A thread waits on each instead."""

    def __init__(self, venv: VecEnv) -> None:
        super().__init__([_SubprocessEnv(venv, index) for index in range(venv.num_envs)], venv.num_envs)
        self._threads = ThreadPoolExecutor(venv.num_envs)
        self._map = self._threads.map


class _LockstepSimulator(Simulator):
    """A vector environment that can only step all its slots. Idle slots repeat an action, and are ignored."""

    def __init__(self, width: int, observation_space: gym.Space) -> None:
        self.width, self._space = width, observation_space
        self._batched_space = gym.vector.utils.batch_space(observation_space, width)

    def _for_all_slots(self, slots: np.ndarray, actions: np.ndarray) -> np.ndarray:
        filled = np.repeat(actions[:1], self.width, axis=0)
        filled[slots] = actions
        return filled

    def _flatten(self, batch: Any) -> np.ndarray:
        items = batch if isinstance(batch, np.ndarray) else list(iterate(self._batched_space, batch))
        return flatten_observations(self._space, items)


class VecEnvSimulator(_LockstepSimulator):
    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv.num_envs, venv.observation_space)
        self._venv = venv

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        self._venv.seed(int(seeds[0]))
        return self._flatten(self._venv.reset())[: len(seeds)]

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        batch, rewards, ended, infos = self._venv.step(self._for_all_slots(slots, actions))
        observations = self._flatten(batch)
        for slot in slots[ended[slots]]:
            if "terminal_observation" in infos[slot]:
                observations[slot] = flatten_observations(self._space, [infos[slot]["terminal_observation"]])
        return observations[slots], rewards[slots].astype(np.float64), ended[slots]


class VectorEnvSimulator(_LockstepSimulator):
    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env.num_envs, env.single_observation_space)
        self._env = env
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._ended = np.zeros(self.width, dtype=bool)
        if self._mode is AutoresetMode.NEXT_STEP and not getattr(env.unwrapped, "shared_memory", True):
            raise ValueError(
                "Without shared memory, an AsyncVectorEnv keeps an autoreset pending through reset(), and would ignore "
                'an episode\'s first action. Make it with shared_memory=True or autoreset_mode="SameStep".'
            )

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        self._ended[:] = False
        return self._flatten(self._env.reset(seed=int(seeds[0]))[0])[: len(seeds)]

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            self._env.reset(options={"reset_mask": self._ended})
        batch, rewards, terminated, truncated, info = self._env.step(self._for_all_slots(slots, actions))
        self._ended = np.logical_or(terminated, truncated)
        observations = self._flatten(batch)
        if "final_obs" in info:
            for slot in slots[self._ended[slots]]:
                observations[slot] = flatten_observations(self._space, [info["final_obs"][slot]])
        return observations[slots], np.asarray(rewards, dtype=np.float64)[slots], self._ended[slots]
