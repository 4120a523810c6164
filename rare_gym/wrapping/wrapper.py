"""Turns an environment, its controller and a noise model into a problem."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from rare_gym.flat import flatten_observations, observation_size
from rare_gym.validation import count, finite, one_of
from rare_gym.wrapping.controllers import Controller, unshared
from rare_gym.wrapping.disturbances import Disturbance
from rare_gym.wrapping.joint import JointDisturbance

Risk = Callable[[Any, float, bool, dict[str, Any]], float]


def _last(previous: float, risk: float) -> float:
    return risk


REDUCERS: dict[str, Callable[[float, float], float]] = {"max": max, "sum": operator.add, "last": _last}


class AdversarialWrapper(gym.Wrapper):
    """The action becomes the disturbance, and the return becomes the risk score.

    The observation is the true one, flattened, then any values held for the episode, the number of steps
    taken and the score so far. The score is paid as the last reward.

    :param controller: a function of the observation, an SB3 model, or an object with `reset()` and
        `__call__(obs)` or `act(obs)`. It sees the disturbed observation.
    :param disturbance: a `Disturbance`, or several, applied in order.
    :param risk: `risk(obs, reward, terminated, info)`, called after each step with the true observation.
    :param threshold: an episode fails when its score is above this.
    :param reduce: how the steps' risks make the score: "max", "sum" or "last".
    :param horizon: the most steps an episode takes, if the environment does not end it sooner.
    :param vec_normalize: the `VecNormalize` that the controller was trained with, if the model does not hold it.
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
    ) -> None:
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
        self._risk, self._reduce = risk, REDUCERS[reduce]
        self._controller = Controller(controller, env.action_space, vec_normalize)
        self._disturbances = [unshared(item, self) for item in self._given]
        self._joint = JointDisturbance(self._disturbances, env)
        self.nominal = self._joint.nominal
        self.action_space = self._joint.action_space
        self._true_space = env.observation_space
        self._held_columns = np.flatnonzero(self._joint.once_per_episode)
        self._true_size = observation_size(self._true_space)
        self._size = self._true_size + len(self._held_columns) + 2
        self.observation_space = spaces.Box(-np.inf, np.inf, (self._size,), np.float64)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        self._true_observation, info = self.env.reset(seed=seed, options=options)
        self._controller.reset()
        for disturbance in self._disturbances:
            disturbance.reset(self.env)
        self._steps, self._score = 0, 0.0
        self._held = np.zeros(len(self._held_columns))
        return self._observe(), info

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        pairs = list(zip(self._disturbances, self._joint.split(self._hold(action)), strict=True))
        seen = self._true_observation
        for disturbance, value in pairs:
            disturbance.disturb_environment(self.env, value)
            seen = disturbance.disturb_observation(seen, value)
        control = self._controller(seen)
        for disturbance, value in pairs:
            control = disturbance.disturb_action(control, value)
        self._true_observation, reward, terminated, truncated, info = self.env.step(control)

        risk = float(self._risk(self._true_observation, float(reward), terminated, info))
        # max() would swallow a NaN. Paying it at once lets the estimator name the episode and the step.
        broken = math.isnan(risk)
        self._score = risk if broken or self._steps == 0 else self._reduce(self._score, risk)
        self._steps += 1
        truncated = bool(truncated or broken or self._steps == self.horizon)
        return self._observe(), self._score if terminated or truncated else 0.0, bool(terminated), truncated, info

    def _hold(self, action: Any) -> np.ndarray:
        flat = np.array(action, dtype=np.float64).ravel()
        if len(self._held):
            if self._steps == 0:
                self._held = flat[self._held_columns]
            flat[self._held_columns] = self._held
        return flat

    def _observe(self) -> np.ndarray:
        observation = np.empty(self._size)
        observation[: self._true_size] = flatten_observations(self._true_space, [self._true_observation])
        observation[self._true_size : -2] = self._held
        observation[-2] = self._steps
        observation[-1] = self._score if math.isfinite(self._score) else 0.0
        return observation
