"""Problems for a few hundred real episodes, and cheap models of them that are wrong in several ways."""

import math
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

import rare_gym
from benchmarks.harness.runs import Maker
from benchmarks.problems.by_name import maker_of, truth_of
from rare_gym.envs.pendulum import MAX_CONTROL, MAX_SPEED, MAX_START_ANGLE, MAX_START_SPEED, ContinuousPendulum
from rare_gym.envs.walk import Walk

FALLEN, STEP = math.pi / 4, 0.1
GRAVITY = 15.0
HEAVY, LIGHT, FAR_TOO_HEAVY = 15.63, 14.45, 17.0  # it then fails 10 times, a tenth and 500 times as often


class Pole(gym.Env):
    """The continuous pendulum as a plain plant."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-100.0, 100.0, (1,), np.float64)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-1, 1, 2) * (MAX_START_ANGLE, MAX_START_SPEED)
        return self.state, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        angle, speed = self.state
        speed += (GRAVITY * math.sin(angle) + 3 * action[0]) * STEP
        angle += speed * STEP
        self.state = np.array([angle, min(max(speed, -MAX_SPEED), MAX_SPEED)])
        return self.state, 0.0, abs(angle) > FALLEN, False, {}


def rule(obs: np.ndarray) -> np.ndarray:
    wanted = -obs[1] - math.copysign(math.sqrt(60 * (1 - math.cos(obs[0]))), obs[0])
    return np.array([min(max(wanted, -MAX_CONTROL), MAX_CONTROL)])


def wrapped_pendulum() -> gym.Env:
    noise = rare_gym.ActionNoise(stats.norm(0, 0.3))
    return rare_gym.AdversarialWrapper(Pole(), rule, noise, lambda obs, *_: abs(obs[0]), FALLEN, horizon=19)


class OtherGravity(ContinuousPendulum):
    def __init__(self, gravity: float) -> None:
        super().__init__()
        self.gravity = gravity

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return super().advance(states, actions + (self.gravity - GRAVITY) / 3 * np.sin(states[:, 1:2]))


class OneSided(ContinuousPendulum):
    """It never falls to the left."""

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states, rewards, ended = super().advance(states, actions)
        return states, rewards * np.sign(states[:, 1]), ended


class Noise(ContinuousPendulum):
    """Its states are random numbers, whatever the disturbances are."""

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states[:, 0] += self.dt
        states[:, 1:] = 0.3 * self.episode_random.normal(2)
        ended = np.rint(states[:, 0] / self.dt) >= self.horizon
        return states, np.abs(states[:, 1]) * ended, ended


class Case(NamedTuple):
    make: Maker
    truth: str  # its problem's name
    surrogate: Any
    episodes: int


def _given(problem: str, surrogate: Maker) -> Case:
    return Case(maker_of(problem), problem, surrogate, 500)


LEARNED = {
    "Pendulum, wrapped": Case(wrapped_pendulum, "continuous", "learned", 300),
    "CartPole": Case(maker_of("cartpole"), "cartpole", "learned", 300),
    "MuJoCo's pendulum": Case(maker_of("mujoco"), "mujoco", "learned", 300),
    "Lander": Case(maker_of("lander"), "lander", "learned", 300),
}
GIVEN = {
    "Pendulum, model ten times too high": _given("continuous", partial(OtherGravity, HEAVY)),
    "Pendulum, model ten times too low": _given("continuous", partial(OtherGravity, LIGHT)),
    "Pendulum, model 500 times too high": _given("continuous", partial(OtherGravity, FAR_TOO_HEAVY)),
    "Pendulum, model without one side": _given("continuous", OneSided),
    "Pendulum, model of noise": _given("continuous", Noise),
    "Walk, model with one side far too rare": _given("walk", partial(Walk, lower_threshold=6.5)),
}
CASES = LEARNED | GIVEN


def truth(name: str) -> float:
    return truth_of(CASES[name].truth)
