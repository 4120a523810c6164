"""Small problems with closed forms, each with one trait of a stock environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

import rare_gym
from benchmarks.problems.suite import Problem
from benchmarks.problems.truths import first_passage_probability

KEPT, LIMIT, STEPS = 0.8, 4.8, 20
N_AT_RESET, START_SPREAD, DISTANCE = 40, 2.0, 17.0


def _unbounded(size: int) -> spaces.Box:
    return spaces.Box(-np.inf, np.inf, (size,), np.float64)


class Ratchet(rare_gym.BatchableEnv):
    """It moves up only where the sum of two normals lies in a band, which no shift of their means can single out."""

    observation_space, action_space = _unbounded(2), _unbounded(3)
    nominal, failure_threshold = stats.norm(), 21.5
    HORIZON, BAND = 30, 0.55
    exact_probability = stats.binom(HORIZON, 2 * stats.norm.cdf(BAND / 2**0.5) - 1).sf(21)

    def start(self, seeds: np.ndarray) -> np.ndarray:
        return np.zeros((len(seeds), 2))

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        moved = np.abs(actions[:, 0] + actions[:, 1]) < self.BAND
        states = states + np.column_stack([np.ones(len(states)), moved])
        return states, moved, states[:, 0] >= self.HORIZON


class Unmeasured(gym.Env):
    """x' = 0.8 x + 0.6 z, of which the observation shows nothing. The reward is x."""

    observation_space = action_space = _unbounded(1)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.x = 0.0
        return np.zeros(1), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.x = KEPT * self.x + (1 - KEPT**2) ** 0.5 * self.np_random.normal()
        return np.zeros(1), self.x, False, False, {}


def unmeasured() -> gym.Env:
    noise = rare_gym.SimulatorNoise()
    return rare_gym.AdversarialWrapper(Unmeasured(), np.zeros_like, noise, lambda _, x, *__: x, LIMIT, horizon=STEPS)


class Terrain(gym.Env):
    """A walk of four steps. Its reset draws a terrain, of which only two heights set the start."""

    observation_space = action_space = _unbounded(1)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.x = self.np_random.normal(0, START_SPREAD, N_AT_RESET)[:2].sum()
        return np.array([self.x]), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.x += self.np_random.normal()
        return np.array([self.x]), 0.0, False, False, {}


def terrain() -> gym.Env:
    noise = rare_gym.SimulatorNoise()
    return rare_gym.AdversarialWrapper(Terrain(), np.zeros_like, noise, lambda x, *_: abs(x[0]), DISTANCE, "last", 4)


class Corner(rare_gym.BatchableEnv):
    """Two walks of ten steps. The score is the first, unless the second is high after a start in either of two corners.

    Of the start's draws, three matter. States: the step, the walks, and whether it began in a corner.
    """

    observation_space, nominal, failure_threshold = _unbounded(4), stats.norm(), 4.5
    HORIZON, EDGE, HIGH = 10, 1.5, 2.0
    HIDDEN = 2 * stats.norm.sf(EDGE) ** 3 * stats.norm.sf(HIGH)
    exact_probability = HIDDEN + (1 - HIDDEN) * stats.norm.sf(failure_threshold)

    def __init__(self, n_held: int = 16) -> None:
        self.action_space = _unbounded(n_held + 2)
        self.once_per_episode = np.arange(n_held + 2) < n_held

    def start(self, seeds: np.ndarray) -> np.ndarray:
        return np.zeros((len(seeds), 4))

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        depths = np.minimum(np.abs(actions[:, 0]), np.minimum(actions[:, 1], -actions[:, 2]))
        in_corner = (states[:, 0] == 0) & (depths > self.EDGE)
        states = states + np.column_stack([np.ones(len(states)), actions[:, -2:] / self.HORIZON**0.5, in_corner])
        ended = states[:, 0] >= self.HORIZON
        struck = (states[:, 3] > 0) & (states[:, 2] > self.HIGH)
        return states, ended * np.where(struck, 2 * self.failure_threshold, states[:, 1]), ended


def orthant() -> gym.Env:
    """Every normal must be positive, and the level crawls."""
    return rare_gym.LimitState(lambda z: -z.min(axis=1), [stats.norm()] * 20, vectorized=True)


PROBLEMS = {
    "orthant": Problem("Twenty positive normals", orthant, 0.5**20),
    "corner": Problem("Hidden corner, 16 held", Corner),
    "ratchet": Problem("Ratchet", Ratchet),
    "unmeasured": Problem("Unmeasured lag", unmeasured, first_passage_probability(KEPT, LIMIT, STEPS)),
    "terrain": Problem(
        "Forty draws at reset", terrain, 2 * stats.norm.sf(DISTANCE / np.hypot(2**0.5 * START_SPREAD, 2))
    ),
}
