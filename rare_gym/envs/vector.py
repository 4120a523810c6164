"""The Gymnasium vector interface over a batchable environment."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from rare_gym.envs.batchable import BatchableEnv
from rare_gym.validation import count, one_of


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

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict]:
        seeds = None if seed is None else np.array(seed) if isinstance(seed, list) else seed + np.arange(self.num_envs)
        super().reset(seed=None if seeds is None else int(seeds[0]))
        self.core.np_random = self.np_random
        self._states = self._new_states(self.num_envs) if seeds is None else self.core.start(seeds)
        self._ages = np.zeros(self.num_envs, dtype=int)
        self._ended = np.zeros(self.num_envs, dtype=bool)
        return self._states.copy(), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        restarting = self._ended
        self._states, rewards, terminated = self.core.advance(self._states, np.asarray(actions))
        self._ages += 1
        if restarting.any():
            self._states[restarting] = self._new_states(int(restarting.sum()))
            self._ages[restarting] = 0
            rewards[restarting] = 0.0
            terminated[restarting] = False
        truncated = self._ages >= self.max_episode_steps
        self._ended = terminated | truncated
        return self._states.copy(), rewards, terminated, truncated, {}

    def _new_states(self, n_episodes: int) -> np.ndarray:
        return self.core.start(self.np_random.integers(2**63, size=n_episodes))
