"""Vector environments that can only step all their slots at once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import iterate
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from algorithms.simulation.simulators.base import Simulator, Step
from algorithms.simulation.wrappers import Wrappers
from rare_gym.common.flat import flatten_observations
from rare_gym.common.interface import unmasked
from rare_gym.envs.vector import BatchedVectorEnv
from rare_gym.wrapping.channel import REPORT, report_in
from rare_gym.wrapping.outside import last_reward_by_names
from rare_gym.wrapping.wrapper import UNPAID_SCORE


class _LockstepSimulator(Simulator):
    """Idle slots take an action that suits their own state, and are ignored."""

    _info: Any  # of the last step
    _current: np.ndarray  # what each slot's next action will meet
    _actions_at: Callable[[np.ndarray], np.ndarray]

    def __init__(self, width: int, observation_space: gym.Space, wrappers: Wrappers) -> None:
        self.width = width
        self._space = observation_space
        self.errors = {}
        self._core = wrappers.vector[-1]
        self._wrapper_names = wrappers.names
        self.seeds_each_slot = isinstance(self._core, DummyVecEnv | SubprocVecEnv | SyncVectorEnv | AsyncVectorEnv)
        self.takes_any_seeds = self.seeds_each_slot or isinstance(self._core, BatchedVectorEnv)
        self._batched_space = gym.vector.utils.batch_space(observation_space, width)

    def reports(self, slots: np.ndarray) -> list[np.ndarray | None]:
        return [report_in(_entry(self._info, slot, REPORT)) for slot in slots]

    def fill_idle_slots_by(self, actions_at: Callable[[np.ndarray], np.ndarray]) -> None:
        self._actions_at = actions_at

    def _for_all_slots(self, slots: np.ndarray, actions: np.ndarray) -> np.ndarray:
        filled = np.empty((self.width, *actions.shape[1:]), actions.dtype)
        filled[slots] = actions
        if len(slots) < self.width:
            idle = np.delete(np.arange(self.width), slots)
            filled[idle] = self._actions_at(self._current[idle])
        return filled

    def _flatten(self, batch: Any) -> np.ndarray:
        items = batch if isinstance(batch, np.ndarray) else list(iterate(self._batched_space, batch))
        return flatten_observations(self._space, items)


class VecEnvSimulator(_LockstepSimulator):
    def __init__(self, venv: VecEnv, wrappers: Wrappers) -> None:
        super().__init__(venv.num_envs, venv.observation_space, wrappers)
        self._venv = venv

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        self._venv.seed(int(seeds[0]))
        if self.seeds_each_slot:
            self._core._seeds[: len(seeds)] = seeds.tolist()  # SB3's seed() gives only consecutive ones
        self._current = self._flatten(self._venv.reset())
        return self._current[: len(seeds)].copy()

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        with self._unrounded_rewards():
            batch, rewards, ended, infos = self._venv.step(self._for_all_slots(slots, actions))
        self._info = infos
        self._current = self._flatten(batch)
        observations = self._current.copy()
        rewards = unmasked(rewards).astype(np.float64).reshape(self.width)
        for slot in slots[ended[slots]]:
            rewards[slot] = last_reward_by_names(self._wrapper_names, rewards[slot], infos[slot])
            if "terminal_observation" in infos[slot]:
                observations[slot] = flatten_observations(self._space, [infos[slot]["terminal_observation"]])
        return observations[slots], rewards[slots], ended[slots]

    @contextmanager
    def _unrounded_rewards(self) -> Iterator[None]:
        """A DummyVecEnv passes rewards through a float32 buffer."""
        if not isinstance(self._core, DummyVecEnv):
            yield
            return
        own = self._core.buf_rews
        self._core.buf_rews = own.astype(np.float64)
        try:
            yield
        finally:
            self._core.buf_rews = own


class VectorEnvSimulator(_LockstepSimulator):
    def __init__(self, env: gym.vector.VectorEnv, wrappers: Wrappers) -> None:
        super().__init__(env.num_envs, env.single_observation_space, wrappers)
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
        seed: Any = int(seeds[0])
        if (np.diff(seeds) != 1).any() and self.takes_any_seeds:
            seed = np.resize(seeds, self.width).tolist()
        self._current = self._flatten(self._env.reset(seed=seed)[0])
        return self._current[: len(seeds)].copy()

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        if self._mode is AutoresetMode.DISABLED and self._ended.any():
            self._current = self._flatten(self._env.reset(options={"reset_mask": self._ended})[0])
        batch, rewards, terminated, truncated, info = self._env.step(self._for_all_slots(slots, actions))
        self._info = info
        self._ended = np.logical_or(terminated, truncated)
        observations = self._flatten(batch)
        # A slot that restarts at its next step ignores that action, and its last state may have none.
        awaiting_reset = self._ended & (self._mode is not AutoresetMode.SAME_STEP)
        self._current = np.where(awaiting_reset[:, None], self._current, observations)
        rewards = np.array(unmasked(rewards), dtype=np.float64)
        for slot in slots[self._ended[slots]]:
            rewards[slot] = last_reward_by_names(self._wrapper_names, rewards[slot], _entry(info, slot, UNPAID_SCORE))
            if "final_obs" in info:
                observations[slot] = flatten_observations(self._space, [info["final_obs"][slot]])
        return observations[slots], rewards[slots], self._ended[slots]


def _entry(info: Any, slot: int, key: str) -> dict[str, Any]:
    """A slot's info, as far as this key goes. An episode that has just ended may have it in its final info."""
    if isinstance(info, list | tuple):
        return info[slot].get("final_info", info[slot])
    holders = (part for part in (info.get("final_info", {}), info) if key in part and part[f"_{key}"][slot])
    return next(({key: part[key][slot]} for part in holders), {})
