"""An SB3 `SubprocVecEnv`, stepped one process at a time."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from algorithms.simulation.simulators.plain import PlainSimulator
from rare_gym.wrapping.wrapper import UNKNOWN_SCORE, UNPAID_SCORE


class _SubprocessEnv:
    def __init__(self, venv: VecEnv, index: int, owes_scores: bool) -> None:
        self._venv = venv
        self._index = index
        self._owes_scores = owes_scores
        self.observation_space = venv.observation_space

    def reset(self, seed: int) -> Any:
        return self._venv.env_method("reset", seed=seed, indices=self._index)[0]

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self._venv.env_method("step", action, indices=self._index)[0]
        untold = (info or {}).get(UNPAID_SCORE, UNKNOWN_SCORE) == UNKNOWN_SCORE
        if self._owes_scores and (terminated or truncated) and untold:
            owed = self._venv.get_attr("unpaid_score", self._index)[0]
            info = {UNPAID_SCORE: owed}
            reward = owed if owed is not None and np.isnan(owed) else reward  # in an info, NaN means paid
        return observation, reward, terminated, truncated, info


class SubprocessSimulator(PlainSimulator):
    """A SubprocVecEnv, whose own `step` would step every process, needed or not. A thread waits on each instead."""

    survives_errors = False

    def __init__(self, venv: VecEnv, wrapper_names: list[str]) -> None:
        owes_scores = venv.has_attr("control_channel")  # since to ask for the score would compute it
        super().__init__([_SubprocessEnv(venv, index, owes_scores) for index in range(venv.num_envs)])
        self._threads = ThreadPoolExecutor(venv.num_envs)
        self._map = self._threads.map
        self._wrapper_names = wrapper_names

    @property
    def local_envs(self) -> list[Any]:
        return []
