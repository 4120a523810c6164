"""What can go wrong between a controller and its environment."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

from rare_gym.common.flat import action_bounds, flatten_observations, observation_size, shape_actions
from rare_gym.common.interface import ProblemError, copied, without_tensor
from rare_gym.common.labels import are_names
from rare_gym.common.validation import count, fraction
from rare_gym.nominal import families
from rare_gym.serving.account import name_of
from rare_gym.serving.generator import Site

Name = str | Sequence[str] | None
STANDARD_NORMAL = stats.norm()


class Disturbance:
    """A random value, and what it does. Subclass it and override the hooks you need.

    Each step runs `disturb_environment`, `disturb_observation`, the controller, `disturb_action`, and then
    the environment's `step`. `disturb_episode` runs once, before the first.

    :param distribution: a `scipy.stats` distribution, a list of them, a `multivariate_normal` or a `Correlated`
        (the value is then a float array), or a sequence of probabilities (the value is then an index). A plain
        number is a constant.
    :param once_per_episode: draw the value at the first step, and keep it for the whole episode. By default the
        class's attribute of that name; always where `disturb_episode` is overridden.
    :param name: for sensitivities and the report; or a list, with one for each coordinate. By default the class's.
    """

    once_per_episode = False
    name: Name = None

    def __init__(self, distribution: Any, once_per_episode: bool | None = None, name: Name = None) -> None:
        self.distribution = distribution
        # A subclass may have either of its own.
        if once_per_episode is not None:
            self.once_per_episode = once_per_episode
        if name is not None:
            if not (isinstance(name, str) or are_names(name)):
                raise TypeError(f"name must be a string, or a list with one for each coordinate; got {name!r}.")
            self.name = name

    def describe(self, env: gym.Env) -> tuple[Any, tuple[int, ...] | None]:
        """The distribution and the value's shape in `env`. A shape of None means the distribution's own."""
        return self.distribution, None

    def reset(self, env: gym.Env) -> None:
        """Called after the environment's `reset`."""

    def disturb_episode(self, env: gym.Env, value: Any) -> None:
        """Change the simulator once, after `reset`: scale a mass, add to a friction."""

    def disturb_environment(self, env: gym.Env, value: Any) -> None:
        """Change the simulator before each step: set a wind, give a push."""

    def disturb_observation(self, observation: Any, value: Any) -> Any:
        """What the controller sees. `observation` is a copy, and may be changed in place."""
        return observation

    def disturb_action(self, action: Any, value: Any) -> Any:
        """What the environment gets in place of the controller's action."""
        return action


def own_state(disturbance: Disturbance) -> list[Any]:
    return [
        value for key, value in vars(disturbance).items() if key not in ("distribution", "once_per_episode", "name")
    ]


def overrides(disturbance: Disturbance, hook: str) -> bool:
    return getattr(getattr(disturbance, hook), "__func__", None) is not getattr(Disturbance, hook)


def is_held(disturbance: Disturbance) -> bool:
    return bool(disturbance.once_per_episode) or overrides(disturbance, "disturb_episode")


class InitialState(Disturbance):
    """Where an episode starts, for starts that are themselves rare. It is drawn once.

    :param apply: `apply(env, value)` is called after `reset` and `disturb_episode`. It puts the simulator into the
        state that the value stands for, and returns the observation there, as `reset` would.
    """

    def __init__(self, distribution: Any, apply: Callable[[Any, Any], Any], name: Name = None) -> None:
        if not callable(apply):
            raise TypeError(f"apply must be a function of (env, value) that returns the observation, got {apply!r}.")
        super().__init__(distribution, once_per_episode=True, name=name)
        self.apply = apply

    def first_observation(self, env: gym.Env, value: Any) -> Any:
        observation = copied(self.apply(env, copied(value)))
        space = env.observation_space
        try:
            fits = observation is not None and (space.shape is None or np.shape(observation) == space.shape)
            fits = fits and flatten_observations(space, [observation]).shape == (1, observation_size(space))
        except (TypeError, ValueError, LookupError):
            fits = False
        if not fits:
            raise ProblemError(
                f"InitialState's apply must return the first observation alone, one of {space}; got {observation!r}."
            )
        return (
            np.asarray(observation, dtype=space.dtype) if isinstance(observation, list) and space.dtype else observation
        )


class ObservationNoise(Disturbance):
    """Adds noise to what the controller sees. For a Dict or Tuple observation, `key` names the entry."""

    def __init__(
        self, distribution: Any, once_per_episode: bool | None = None, key: str | int | None = None, name: Name = None
    ) -> None:
        super().__init__(distribution, once_per_episode, name)
        self.key = key

    def describe(self, env: gym.Env) -> tuple[Any, tuple[int, ...]]:
        space: Any = env.observation_space
        if self.key is not None:
            try:
                space = space[self.key]
            except (KeyError, IndexError, TypeError):
                raise ValueError(f"The observation space {space} has no entry {self.key!r}.") from None
        if not isinstance(space, spaces.Box):
            raise ValueError(
                f"ObservationNoise needs a Box observation, got {space}. Name a Box entry of a Dict or Tuple "
                "with key=, or subclass rare_gym.Disturbance."
            )
        return self.distribution, space.shape

    def disturb_observation(self, observation: Any, value: np.ndarray) -> Any:
        if self.key is None:
            return observation + value
        if isinstance(observation, dict):
            return observation | {self.key: observation[self.key] + value}
        return tuple(part + value if index == self.key else part for index, part in enumerate(observation))


class ActionNoise(Disturbance):
    """Adds noise to a continuous control. The sum is clipped to the environment's action bounds."""

    def describe(self, env: gym.Env) -> tuple[Any, tuple[int, ...]]:
        if not isinstance(env.action_space, spaces.Box):
            raise ValueError(f"ActionNoise needs a Box action, got {env.action_space}. Use ActionSlip instead.")
        self._space = env.action_space
        return self.distribution, self._space.shape

    def disturb_action(self, action: Any, value: np.ndarray) -> np.ndarray:
        return (without_tensor(action) + value).clip(self._space.low, self._space.high).astype(self._space.dtype)


class ActionSlip(Disturbance):
    """With probability `p`, replaces a discrete control by one drawn uniformly from all of them.

    The value 0 is no slip, and k puts the k-th control in its place.
    """

    def __init__(self, p: float, name: Name = None) -> None:
        super().__init__(None, name=name)
        self.p = fraction("The slip probability p", p, zero=True, one=True)

    def describe(self, env: gym.Env) -> tuple[Any, None]:
        space = env.action_space
        if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
            raise ValueError(f"ActionSlip needs a discrete action, got {space}. Use ActionNoise for a Box.")
        low, high = action_bounds(space)
        sizes = [int(size) for size in high - low + 1]
        n_controls = math.prod(sizes)
        if n_controls >= families.MAX_CATEGORIES:
            raise ValueError(
                f"ActionSlip handles fewer than {families.MAX_CATEGORIES} controls, and {space} has {n_controls}. "
                "Subclass rare_gym.Disturbance to slip each coordinate on its own."
            )
        self._controls = shape_actions(space, low + np.array(list(np.ndindex(*sizes))))
        return [1 - self.p] + [self.p / n_controls] * n_controls, None

    def disturb_action(self, action: Any, value: int) -> Any:
        if value == 0:
            return action
        control = self._controls[value - 1]
        return control.copy() if control.ndim else int(control)


class SimulatorNoise(Disturbance):
    """Whatever the environment draws from its `np_random`, in `reset` and in `step`.

    Each value that it draws gets a coordinate: a standard normal, sent through the inverse distribution function of
    the call. The wrapper finds them by running a few episodes as it is made. A draw without a coordinate is an
    ordinary one, so the distribution is always the simulator's own.

    :param survey_episodes: the most episodes in which to look for draws. Raise it for those that are seldom made.
    :param max_draws: the most values that are served in a reset, and in a step.
    """

    def __init__(self, survey_episodes: int = 12, max_draws: int = 256) -> None:
        super().__init__(STANDARD_NORMAL)
        self.survey_episodes = count("survey_episodes", survey_episodes)
        self.max_draws = count("max_draws", max_draws)


class SiteDraws(Disturbance):
    """The normals for the draws that one line makes, in a reset or in a step."""

    def __init__(self, site: Site, size: int, at_reset: bool) -> None:
        super().__init__(STANDARD_NORMAL, at_reset, name_of(site) + ", at reset" * at_reset)
        self.site = site
        self.size = size

    def describe(self, env: gym.Env) -> tuple[Any, tuple[int, ...]]:
        return self.distribution, (self.size,)
