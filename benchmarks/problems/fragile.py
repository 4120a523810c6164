"""Simulators that die, hang or wait."""

import ctypes
import resource
import time

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

HORIZON = 4


class Sum(gym.Env):
    """Adds up four standard normals, and fails with the given probability."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    nominal = stats.norm()

    def __init__(self, probability: float = 1e-6) -> None:
        self.failure_threshold = float(np.sqrt(HORIZON) * stats.norm.isf(probability))

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.n_steps, self.total = 0, 0.0
        return np.zeros(2), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.n_steps, self.total = self.n_steps + 1, self.total + float(action[0])
        ended = self.n_steps == HORIZON
        return np.array([self.n_steps, self.total]), ended * self.total, ended, False, {}


def segfault() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    ctypes.string_at(0)


def hang() -> None:
    """In compiled code, with the interpreter's lock held and deaf to signals: it takes one mutex twice."""
    library, mutex = ctypes.PyDLL(None), ctypes.create_string_buffer(128)
    library.pthread_mutex_init(mutex, None)
    while True:
        library.pthread_mutex_lock(mutex)


class Treacherous(Sum):
    """Segfaults on a tenth of its failures and hangs on another, by the third decimal of the score."""

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        observation, score, *rest = super().step(action)
        if score > self.failure_threshold and (digit := int(1000 * score) % 10) < 2:
            (segfault, hang)[digit]()
        return observation, score, *rest


class Waiting(Sum):
    """Each step waits, as for another machine. An episode has 2 to 20 of them, by its seed.

    Its score is standard normal whatever its length.
    """

    def __init__(self, probability: float = 1e-6, seconds: float = 0.02) -> None:
        self.failure_threshold, self.seconds = float(stats.norm.isf(probability)), seconds

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.n_left = self.length = int(self.np_random.integers(2, 21))
        return np.array([self.n_left, 0.0]), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        time.sleep(self.seconds)
        self.n_left, self.total = self.n_left - 1, self.total + float(action[0]) / np.sqrt(self.length)
        return np.array([self.n_left, self.total]), (self.n_left == 0) * self.total, self.n_left == 0, False, {}
