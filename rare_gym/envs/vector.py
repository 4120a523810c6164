"""The Gymnasium vector interface over a batchable environment."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rare_gym.common.validation import count, one_of
from rare_gym.envs.batchable import BatchableEnv, advanced, observed, started


class BatchedVectorEnv(VectorEnv):
    """Steps all its episodes in one NumPy call. As in Gymnasium, slot i of `reset(seed=s)` has the seed s + i."""

    def __init__(
        self, env_class: type[BatchableEnv], num_envs: int = 1, max_episode_steps: int | None = None, **kwargs: Any
    ) -> None:
        one_of("render_mode of a batched environment", kwargs.get("render_mode"), (None,))
        self.core = env_class(**kwargs)
        self.num_envs = count("num_envs", num_envs)
        self.max_episode_steps = max_episode_steps or np.inf
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space = self.core.observation_space
        self.single_action_space = self.core.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.failure_threshold = self.core.failure_threshold
        self.nominal = self.core.nominal
        self.disturbance_names = getattr(self.core, "disturbance_names", None)
        self.observation_names = getattr(self.core, "observation_names", None)

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict]:
        seeds = None if seed is None else np.array(seed) if isinstance(seed, list) else seed + np.arange(self.num_envs)
        super().reset(seed=None if seeds is None else int(seeds[0]))
        self.core.np_random = self.np_random
        self._seeds = self.np_random.integers(2**63, size=self.num_envs) if seeds is None else seeds
        self._states = started(self.core, self._seeds)
        self._ages = np.zeros(self.num_envs, dtype=int)
        self._ended = np.zeros(self.num_envs, dtype=bool)
        return observed(self.core, self._states), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        restarting = self._ended
        self._ages += 1
        self._states, rewards, terminated = advanced(
            self.core, self._states, np.asarray(actions), self._seeds, self._ages
        )
        if restarting.any():
            self._seeds[restarting] = self.np_random.integers(2**63, size=restarting.sum())
            self._states[restarting] = started(self.core, self._seeds[restarting])
            self._ages[restarting] = 0
            rewards[restarting] = 0.0
            terminated[restarting] = False
        truncated = self._ages >= self.max_episode_steps
        self._ended = terminated | truncated
        return observed(self.core, self._states), rewards, terminated, truncated, {}
