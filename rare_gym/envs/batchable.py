"""Environments whose dynamics are written once, on a batch of states."""

import inspect
from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np

from rare_gym.attributes import layers


def seeded_uniforms(seeds: np.ndarray, n_columns: int) -> np.ndarray:
    """Uniform numbers on [0, 1), a row for each seed, that depend on that seed alone.

    So an episode starts alike alone and in a batch, without the cost of a generator for each episode.
    The numbers are the first outputs of SplitMix64 started at the seed.
    """
    bits: np.ndarray = (
        seeds.astype(np.uint64)[:, None] + np.arange(1, n_columns + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
    )
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return ((bits ^ (bits >> 31)) >> 11) * 2.0**-53


class BatchableEnv(gym.Env, ABC):
    """A problem whose observation is its whole state. `reset` and `step` run a batch of one."""

    state: np.ndarray
    failure_threshold: float
    _assigned_nominal: Any = None

    @property
    def nominal(self) -> Any:
        """Follows the parameters as they change, unless a user has assigned another."""
        return self.default_nominal() if self._assigned_nominal is None else self._assigned_nominal

    @nominal.setter
    def nominal(self, nominal: Any) -> None:
        self._assigned_nominal = nominal

    @abstractmethod
    def default_nominal(self) -> Any:
        """The distribution of the actions under the current parameters."""

    @abstractmethod
    def start(self, seeds: np.ndarray) -> np.ndarray:
        """The first state of one episode for each seed."""

    @abstractmethod
    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next states, the rewards, and which episodes have ended."""

    def parameters(self) -> dict[str, Any]:
        """The constructor's keywords, as they stand now."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if name != "render_mode" and hasattr(self, name)}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        episode_seed = self.np_random.integers(2**63) if seed is None else seed % 2**63
        self.state = self.start(np.array([episode_seed]))[0]
        return self._observe(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        actions = np.asarray(action).reshape(1, *(self.action_space.shape or ()))
        states, rewards, ended = self.advance(self.state[None], actions)
        self.state = states[0]
        return self._observe(), float(rewards[0]), bool(ended[0]), False, {}

    def _observe(self) -> np.ndarray:
        if self.render_mode == "human":
            self.render()
        return self.state.copy()


def batchable_core(env: gym.Env) -> BatchableEnv | None:
    """The environment inside, if calling its `advance` directly is the same problem as stepping `env`."""
    *wrappers, core = layers(env)
    if not isinstance(core, BatchableEnv) or core.render_mode == "human":
        return None
    if any(type(wrapper) not in (gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker) for wrapper in wrappers):
        return None
    for name in ("reset", "step"):
        patched = any(name in vars(layer) for layer in layers(env))
        if patched or getattr(type(core), name) is not getattr(BatchableEnv, name):
            return None
    return core
