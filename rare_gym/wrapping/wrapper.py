"""Turns an environment, its controller and a noise model into a problem."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from rare_gym.flat import flatten_observations, observation_size
from rare_gym.interface import as_number, checked_reset, checked_step, copied, refuse_old_gym
from rare_gym.validation import count, finite, one_of
from rare_gym.wrapping.channel import REPORT, channel_of
from rare_gym.wrapping.controllers import Controller
from rare_gym.wrapping.disturbances import Disturbance, InitialState, ObservationNoise, overrides, own_state
from rare_gym.wrapping.joint import JointDisturbance
from rare_gym.wrapping.memory import memory_of
from rare_gym.wrapping.sharing import unshared

Risk = Callable[[Any, float, bool, dict[str, Any]], float]

# A wrapper further out may end the episode first. The info says what is owed (NaN once it is paid), and this very
# object as the reward shows that nothing on the way out would have changed the payment.
UNPAID_SCORE = "rare_gym_unpaid_score"
NOT_YET_PAID = float("0")


def _last(previous: float, risk: float) -> float:
    return risk


REDUCERS: dict[str, Callable[[float, float], float]] = {"max": max, "sum": operator.add, "last": _last}


@dataclass(slots=True)
class BegunStep:
    pairs: list[tuple[Disturbance, Any]]  # each with its value
    seen: Any
    control: Any = None  # until the controller has been asked


class AdversarialWrapper(gym.Wrapper):
    """The action becomes the disturbance, and the return becomes the risk score.

    The observation is the true one, flattened, then any values held for the episode, the number of steps
    taken and the score so far. The score is paid as the last reward.

    :param controller: a function of the observation, an SB3 model, a torch module, or an object with `reset()` and
        `__call__(obs)`, `act(obs)` or `predict(obs)`. It sees the disturbed observation.
    :param disturbance: a `Disturbance`, or several, applied in order.
    :param risk: `risk(obs, reward, terminated, info)`, called after each step with the true observation.
    :param threshold: an episode fails when its score is above this.
    :param reduce: how the steps' risks make the score: "max", "sum" or "last".
    :param horizon: the most steps an episode takes, if the environment does not end it sooner.
    :param vec_normalize: the `VecNormalize` that the controller was trained with, if the model does not hold it.
    :param vectorized: the controller takes stacked observations and returns an action for each, so that one call can
        serve all environments. It must depend on them alone. SB3's own models need no telling.
    """

    def __init__(
        self,
        env: gym.Env,
        controller: Any,
        disturbance: Disturbance | Sequence[Disturbance],
        risk: Risk,
        threshold: float | None = None,
        reduce: str = "max",
        horizon: int | None = None,
        vec_normalize: Any = None,
        vectorized: bool = False,
    ) -> None:
        refuse_old_gym(env)
        if not isinstance(env, gym.Env):
            raise TypeError(f"AdversarialWrapper wraps one gymnasium.Env, such as gymnasium.make(id); got {env!r}.")
        super().__init__(env)
        one_of("reduce", reduce, tuple(REDUCERS))
        if not callable(risk):
            raise TypeError(f"risk must be a function of (obs, reward, terminated, info), got {risk!r}.")
        self._given = list(disturbance) if isinstance(disturbance, Sequence) else [disturbance]
        if not self._given or not all(isinstance(item, Disturbance) for item in self._given):
            raise TypeError(
                "disturbance must be a rare_gym.Disturbance, such as rare_gym.ObservationNoise(distribution), "
                f"or a list of them; got {disturbance!r}."
            )
        self.failure_threshold = None if threshold is None else finite("threshold", threshold)
        self.horizon = None if horizon is None else count("horizon", horizon)
        self._risk = risk
        self._reduce = REDUCERS[reduce]
        one_of("vectorized", vectorized, (False, True))
        self._controller = Controller(controller, env, vec_normalize, any(map(_may_reshape, self._given)), vectorized)
        self._disturbances = [unshared(item, self) for item in self._given]
        self._joint = JointDisturbance(self._disturbances, env)
        self._stateful = [item for item in self._disturbances if overrides(item, "reset")]
        remembers = self._controller.remembers or bool(self._stateful)
        self.control_channel = channel_of(self._disturbances, env.action_space, remembers)
        self.nominal = self._joint.nominal
        self.action_space = self._joint.action_space
        self._true_space = env.observation_space
        self._true_is_box = isinstance(self._true_space, spaces.Box)
        self.once_per_episode = self._joint.once_per_episode  # of the action's coordinates
        self._held_columns = np.flatnonzero(self.once_per_episode)
        self._true_size = observation_size(self._true_space)
        self._size = self._true_size + len(self._held_columns) + 2
        self.observation_space = spaces.Box(-np.inf, np.inf, (self._size,), np.float64)
        self.unpaid_score: float | None = None
        self._begun: BegunStep | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        observation, info = checked_reset(self.env, seed=seed, options=options)
        self._true_observation = copied(observation)
        self._controller.reset()
        for disturbance in self._disturbances:
            disturbance.reset(self.env)
        self._steps = 0
        self._begun = None
        self._score = 0.0
        self.unpaid_score = None
        self._held = np.zeros(len(self._held_columns))
        return self._observe(), info

    def _begin_step(self, action: Any) -> BegunStep:
        """All that comes before the controller, for `batching` too. The next `step` goes on from here."""
        pairs = list(zip(self._disturbances, self._joint.split(self._hold(action)), strict=True))
        if not self._steps:
            for disturbance, value in pairs:
                if isinstance(disturbance, InitialState):
                    self._true_observation = disturbance.first_observation(self.env, value)
        seen = copied(self._true_observation)
        for disturbance, value in pairs:
            disturbance.disturb_environment(self.env, value)
            seen = disturbance.disturb_observation(seen, value)
        self._begun = BegunStep(pairs, self._controller.preprocess(_with_dtypes_of(self._true_observation, seen)))
        return self._begun

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        begun = self._begun or self._begin_step(action)
        self._begun = None
        control = self._controller(begun.seen) if begun.control is None else begun.control
        for disturbance, value in begun.pairs:
            control = disturbance.disturb_action(control, value)
        reported = self._report(control)
        observation, reward, terminated, truncated, info = checked_step(self.env, control)
        self._true_observation = copied(observation)

        risk = as_number(self._risk(copied(observation), as_number(reward, "reward"), terminated, info), "risk")
        # max() would swallow a NaN. Paying it at once lets the estimator name the episode and the step.
        broken = math.isnan(risk)
        self._score = risk if broken or self._steps == 0 else self._reduce(self._score, risk)
        self._steps += 1
        truncated = bool(truncated or broken or self._steps == self.horizon)
        info = {**(info or {}), **reported, UNPAID_SCORE: math.nan if terminated or truncated else self._score}
        if terminated or truncated:
            self.unpaid_score = None
            return self._observe(), self._score, bool(terminated), truncated, info
        self.unpaid_score = self._score
        return self._observe(), NOT_YET_PAID, False, False, info

    def _report(self, control: Any) -> dict[str, np.ndarray]:
        channel = self.control_channel
        if not channel.control_size:
            return {}
        if not channel.memory_size:
            return {REPORT: channel.flatten(control)}
        memory = memory_of([*self._controller.memories(), *map(own_state, self._stateful)])
        return {REPORT: np.concatenate([channel.flatten(control), memory])}

    def _hold(self, action: Any) -> np.ndarray:
        flat = np.array(action, dtype=np.float64).ravel()
        if len(self._held):
            if self._steps == 0:
                self._held = flat[self._held_columns]
            flat[self._held_columns] = self._held
        return flat

    def _observe(self) -> np.ndarray:
        observation = np.empty(self._size)
        true = self._true_observation
        is_flat = self._true_is_box and type(true) is np.ndarray and true.ndim == 1
        observation[: self._true_size] = true if is_flat else flatten_observations(self._true_space, [true])
        if len(self._held):
            observation[self._true_size : -2] = self._held
        observation[-2] = self._steps
        observation[-1] = self._score if math.isfinite(self._score) else 0.0
        return observation


def _may_reshape(disturbance: Disturbance) -> bool:
    hook = type(disturbance).disturb_observation
    return hook not in (Disturbance.disturb_observation, ObservationNoise.disturb_observation)


def _with_dtypes_of(true: Any, seen: Any) -> Any:
    """Noise is float64, and would make a float32 observation one that the deployed controller never gets."""
    if isinstance(true, np.ndarray) and isinstance(seen, np.ndarray):
        dtype = true.dtype
        return seen.astype(dtype, copy=False) if dtype.kind == seen.dtype.kind == "f" else seen
    if isinstance(true, dict) and isinstance(seen, dict):
        seen.update({key: _with_dtypes_of(true.get(key), part) for key, part in seen.items()})
    elif isinstance(true, tuple) and type(seen) is tuple and len(true) == len(seen):
        return tuple(map(_with_dtypes_of, true, seen))
    return seen
