"""Copies of the stock problems' systems. They take the problems' numbers, and no code of the library."""

import math
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.problems import agents, replicas
from benchmarks.problems import stock as given
from benchmarks.problems.own_noise_truths import CAPACITY, INFLOW, STARTS
from rare_gym.common.extras import require


class Hopper:
    """MuJoCo itself, without Gymnasium. Rows: six positions and six speeds."""

    FRAMES = 4
    # At first the lean is 18 deviations from the limit, and soon forgotten, so several particles share one start.
    EARLY_STEPS, SHARING = 56, 10
    horizon = given.HOPPER_STEPS - EARLY_STEPS

    def __init__(self) -> None:
        self._plant: Any = agents.HOPPER.make().unwrapped
        self._policy = agents.in_numpy(agents.HOPPER)
        self._rollout = require("mujoco.rollout", "examples").rollout

    def start(self, n: int, rng: np.random.Generator) -> np.ndarray:
        states = np.r_[self._plant.init_qpos, self._plant.init_qvel][:, None]
        states = states + rng.uniform(-5e-3, 5e-3, (12, n // self.SHARING))
        for _ in range(self.EARLY_STEPS):
            states = self.step(states, rng)
        return states.repeat(self.SHARING, axis=1)

    def step(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.advance(states, rng.normal(0, given.HOPPER_NOISE, (3, states.shape[1])))

    def advance(self, states: np.ndarray, noise: np.ndarray) -> np.ndarray:
        meant = self._policy(np.vstack([states[1:6], states[6:].clip(-10, 10)])).clip(-1, 1)
        torques = (meant + noise).clip(-1, 1).T[:, None].repeat(self.FRAMES, axis=1)
        timed = np.column_stack([np.zeros(states.shape[1]), states.T])
        return self._rollout(self._plant.model, self._plant.data, timed, torques)[0][:, -1, 1:].T

    def failed(self, states: np.ndarray) -> np.ndarray:
        return np.abs(states[2]) > given.STEEPEST

    def progress(self, states: np.ndarray) -> np.ndarray:
        return (states[2] - 0.095) / (given.STEEPEST - 0.095)


class Highway:
    """Three cars in a lane, ours first. Rows: their places, their speeds, and the second one's aim and exponent."""

    horizon = given.HIGHWAY_STEPS
    FRAMES, HALF_LENGTH = 5, 2.5

    def start(self, n: int, rng: np.random.Generator) -> np.ndarray:
        speeds = rng.uniform(21, 24, (2, n))
        gaps = (12 + speeds) * math.exp(-1 / 8) / given.HIGHWAY["vehicles_density"] * rng.uniform(0.9, 1.1, (2, n))
        return np.vstack(
            [np.zeros(n), gaps.cumsum(axis=0), np.full(n, 25.0), speeds, speeds[0], rng.uniform(3.5, 4.5, n)]
        )

    def step(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.advance(states, rng.normal(0, [[given.RANGE_NOISE], [given.RATE_NOISE]], (2, states.shape[1])))

    def advance(self, states: np.ndarray, noise: np.ndarray) -> np.ndarray:
        places, speeds, (aim, exponent) = states[:3], states[3:6], states[6:]
        ours = _driver(speeds[0], 30, 4, places[1] - places[0] + noise[0], speeds[0] - speeds[1] - noise[1]).clip(-5, 5)
        for _ in range(self.FRAMES):
            next_car = _driver(speeds[1], aim, exponent, places[2] - places[1], speeds[1] - speeds[2]).clip(-6, 6)
            places += speeds / self.FRAMES
            speeds[:2] += np.array([ours, next_car]) / self.FRAMES
        return states

    def range(self, states: np.ndarray) -> np.ndarray:
        return states[1] - states[0] - self.HALF_LENGTH

    def failed(self, states: np.ndarray) -> np.ndarray:
        return self.range(states) < given.CLOSEST

    def progress(self, states: np.ndarray) -> np.ndarray:
        return (60 - self.range(states) + states[3] - states[4]) / (65 - given.CLOSEST)


def _driver(speed: np.ndarray, aim: Any, exponent: Any, gap: np.ndarray, closing: np.ndarray) -> np.ndarray:
    """The intelligent driver model's acceleration, with the package's constants."""
    wanted = 10 + speed * (1.5 + closing / (2 * math.sqrt(15)))
    return 3 * (1 - (speed / aim) ** exponent - (wanted / gap) ** 2)


class Motor:
    """A series motor at 100 rad/s, by Euler's rule. The one row is its current, as a share of 210 A."""

    def __init__(self) -> None:
        self._policy = agents.in_numpy(agents.MOTOR)

    def advance(self, states: np.ndarray, noise: np.ndarray) -> np.ndarray:
        duty = self._policy(np.vstack([states + noise, np.full_like(states, 0.4)])).clip(-1, 1)
        return states + 1e-3 / 5.419e-3 * (60 / 210 * duty - (0.064 + 100 * 1.7e-3) * states)


class Reservoir:
    def __init__(self) -> None:
        self._policy = agents.in_numpy(agents.RESERVOIR)

    def kept(self, levels: np.ndarray) -> np.ndarray:
        """What the controller and the spillway leave of each level."""
        return (1 - self._policy(levels[None])[0].clip(0, 1)) * np.minimum(levels, CAPACITY)

    def scores(self, normals: np.ndarray) -> np.ndarray:
        """The highest levels. Axes: episode, step, and the normals of the start and of the inflow."""
        levels = STARTS[(stats.norm.cdf(normals[:, 0, 0]) * len(STARTS)).astype(int)]
        highest = np.zeros(len(normals))
        for inflows in INFLOW.mean() + INFLOW.std() * normals[..., 1].T:
            levels = np.maximum(self.kept(levels) + inflows, 0)
            highest = np.maximum(highest, levels)
        return highest


def inverted_pendulum() -> replicas.InvertedPendulum:
    return replicas.pendulum_under_ppo(given.PENDULUM_NOISE)


SYSTEMS = {"hopper": Hopper, "highway": Highway, "inverted pendulum": inverted_pendulum}
