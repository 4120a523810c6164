"""Environments whose dynamics are written once, on a batch of states."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from rare_gym.common.attributes import layers
from rare_gym.common.interface import ProblemError, unmasked
from rare_gym.envs.noise import EpisodeRandom

ROWS_MIX = (
    "An episode comes out otherwise alone than in a batch. Each row's result must depend on that row alone: give sums, "
    "norms and extremes an axis, keep all state in the states, and draw any noise from self.episode_random."
)
ONLY_BATCHES_RAISE = (
    "A batch of {} episodes raised {!r}, but its parts did not. The code must work on any number of rows (np.where in "
    "place of `if`), and any noise that can make it raise must come from self.episode_random."
)


class BatchableEnv(gym.Env, ABC):
    """A problem whose dynamics are written on many episodes at once, as arrays with a row for each.

    Give it `observation_space`, `action_space`, `nominal` and `failure_threshold`, and write `start` and `advance`.
    A row's result must depend on that row alone; `check_problem` tests that. `reset` and `step` run a batch of one.

    :ivar episode_random: within `start` and `advance`, its `normal(*shape)` and `uniform(*shape)` give a row of the
        simulator's own noise for each episode.
    :ivar state: of the one episode that `reset` and `step` run.
    """

    episode_random: EpisodeRandom
    state: np.ndarray
    failure_threshold: float
    _assigned_nominal: Any = None
    _episode_seeds = np.zeros(1, dtype=np.int64)
    _episode_steps = 0

    @property
    def nominal(self) -> Any:
        return self.default_nominal() if self._assigned_nominal is None else self._assigned_nominal

    @nominal.setter
    def nominal(self, nominal: Any) -> None:
        self._assigned_nominal = nominal

    def default_nominal(self) -> Any:
        """Override it, in place of setting `nominal`, for one that follows the parameters as they change."""
        return None

    @abstractmethod
    def start(self, seeds: np.ndarray) -> np.ndarray:
        """The first state of one episode for each seed."""

    @abstractmethod
    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ArrayLike, ArrayLike]:
        """The next states, the rewards, and which episodes have ended. One reward or flag may stand for all."""

    def observe(self, states: np.ndarray) -> np.ndarray:
        """What proposals, nominals and recorded failures see of the states. By default all."""
        return states

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self._episode_seeds = np.array([self.np_random.integers(2**63) if seed is None else seed % 2**63])
        self._episode_steps = 0
        states = started(self, self._episode_seeds)
        return _shown(self, states), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        actions = np.asarray(action).reshape(1, *(self.action_space.shape or ()))
        self._episode_steps += 1
        states = np.asarray(self.state)[None]
        states, rewards, ended = advanced(self, states, actions, self._episode_seeds, self._episode_steps)
        return _shown(self, states), float(rewards[0]), bool(ended[0]), False, {}


def _shown(env: BatchableEnv, states: np.ndarray) -> Any:
    env.state = states[0]
    if env.render_mode == "human":
        env.render()
    return observed(env, states)[0]


# Every call of the three methods goes through these. They copy, since a simulator may write into its arguments, or
# return the same array each time.


def started(env: BatchableEnv, seeds: np.ndarray) -> np.ndarray:
    env.episode_random = EpisodeRandom(seeds, 0)
    return _checked_states(env.start(seeds.copy()), len(seeds), "start")


def advanced(
    env: BatchableEnv, states: np.ndarray, actions: np.ndarray, seeds: np.ndarray, steps: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`steps` counts this one."""
    env.episode_random = EpisodeRandom(seeds, steps)
    result = env.advance(states.copy(), actions.copy())
    if not (isinstance(result, tuple | list) and len(result) == 3):
        raise ProblemError("advance must return three things: the next states, the rewards, and which episodes ended.")
    rewards = _one_each(unmasked(result[1]), len(seeds), np.float64, "rewards")
    if np.ma.is_masked(result[2]):  # whether such an episode has ended is not known, and so neither is its score
        rewards[_one_each(np.ma.getmaskarray(np.ma.asarray(result[2])), len(seeds), bool, "ends")] = np.nan
    return _checked_states(result[0], len(seeds), "advance"), rewards, _one_each(result[2], len(seeds), bool, "ends")


def observed(env: BatchableEnv, states: np.ndarray) -> np.ndarray:
    space = env.observation_space
    if space.shape is None:
        raise ProblemError(f"A BatchableEnv's observations must be arrays, as of a Box or a Discrete; got {space}.")
    observations = np.asarray(env.observe(states.copy()))
    if observations.shape != (len(states), *space.shape):
        raise ProblemError(
            f"The observations of {len(states)} episodes have the shape {observations.shape}, but observation_space "
            f"asks for {(len(states), *space.shape)}. Unless the states are the observations, write observe(states)."
        )
    return observations.astype(space.dtype)


def _checked_states(states: Any, n_episodes: int, method: str) -> np.ndarray:
    if not (isinstance(states, np.ndarray) and states.shape[:1] == (n_episodes,)):
        got = f"the shape {states.shape}" if isinstance(states, np.ndarray) else f"a {type(states).__name__}"
        raise ProblemError(
            f"{method} must return the states as one NumPy array with a row for each episode, but for {n_episodes} "
            f"episodes it gave {got}. Use numpy.column_stack, or a structured array."
        )
    return states.copy()


def _one_each(values: Any, n_episodes: int, dtype: Any, name: str) -> np.ndarray:
    given = np.asarray(values)
    if given.dtype.kind not in "biuf" or given.shape not in ((), (n_episodes,), (n_episodes, 1)):
        raise ProblemError(
            f"advance must return its {name} as one number for each episode, but for {n_episodes} episodes it gave "
            f"{given.dtype} of the shape {given.shape}."
        )
    return given.astype(dtype).ravel() if given.ndim else np.full(n_episodes, given, dtype)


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
