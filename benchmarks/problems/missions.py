"""Long missions, in which a failure is a short burst that may come at any time."""

import math
from functools import partial

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import linalg, stats

import rare_gym
from examples.cartpole import GAINS

WELL_START, WELL_LIMIT, WELL_STEP, WELL_LEAN, WELL_NOISE = -1.0, 0.5, 0.05, 0.05, 0.04
DAMPING, FREQUENCY, OSCILLATOR_STEP, OSCILLATOR_LIMIT, OSCILLATOR_STEPS = 0.02, 7.85, 0.02, 2.1, 1_500
POLE_NOISE, POLE_STEPS = 0.09, 500


def _unbounded(size: int) -> spaces.Box:
    return spaces.Box(-np.inf, np.inf, (size,), np.float64)


def well_drift(x: np.ndarray, step: np.ndarray | int, wear: float) -> np.ndarray:
    """Where a step leads without noise. `wear` lowers the barrier, by leaning the well further at each step."""
    return x + WELL_STEP * (x - x**3 + WELL_LEAN + wear * step)


class Well(rare_gym.BatchableEnv):
    """A particle in the left of two wells. States: the step, the place, and the furthest so far."""

    observation_space, action_space = _unbounded(3), _unbounded(1)
    nominal, failure_threshold = stats.norm(0, WELL_NOISE), WELL_LIMIT - WELL_START

    def __init__(self, horizon: int, wear: float = 0.0) -> None:
        self.horizon = horizon
        self.wear = wear

    def start(self, seeds: np.ndarray) -> np.ndarray:
        return np.tile([0.0, WELL_START, WELL_START], (len(seeds), 1))

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        step, x, furthest = states.T
        x = well_drift(x, step, self.wear) + actions[:, 0]
        gained = np.maximum(x - furthest, 0.0)
        return np.column_stack([step + 1, x, furthest + gained]), gained, (step + 1 >= self.horizon) | (x > WELL_LIMIT)


def oscillator_step() -> tuple[np.ndarray, np.ndarray]:
    """The exact matrix of a step, and its response to a standard normal that is held for the step."""
    force = math.sqrt(2 * math.pi / OSCILLATOR_STEP)
    rates = np.array([[0, 1, 0], [-(FREQUENCY**2), -2 * DAMPING * FREQUENCY, force], [0, 0, 0]])
    exact = linalg.expm(OSCILLATOR_STEP * rates)
    return exact[:2, :2], exact[:2, 2]


class Oscillator(rare_gym.BatchableEnv):
    """Lightly damped, in white noise. States: the step, the place, the speed, and the largest swing so far."""

    observation_space, action_space = _unbounded(4), _unbounded(1)
    nominal, failure_threshold = stats.norm(), OSCILLATOR_LIMIT
    MATRIX, RESPONSE = oscillator_step()

    def start(self, seeds: np.ndarray) -> np.ndarray:
        return np.zeros((len(seeds), 4))

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        step, x, speed, largest = states.T
        moved = [row[0] * x + row[1] * speed + gain * actions[:, 0] for *row, gain in np.c_[self.MATRIX, self.RESPONSE]]
        gained = np.maximum(np.abs(moved[0]) - largest, 0.0)
        return np.column_stack([step + 1, *moved, largest + gained]), gained, step + 1 >= OSCILLATOR_STEPS


def long_cartpole() -> gym.Env:
    """The example's, for all of the environment's own steps, with less noise."""
    return rare_gym.AdversarialWrapper(
        gym.make("CartPole-v1"),
        controller=lambda obs: int(GAINS @ obs > 0),
        disturbance=rare_gym.ObservationNoise(stats.norm(0, POLE_NOISE)),
        risk=lambda obs, reward, terminated, info: abs(obs[2]),
        threshold=0.2,
        horizon=POLE_STEPS,
    )


WELLS = {f"well, {horizon:,} steps": (horizon, 0.0) for horizon in (500, 1_000, 5_000, 10_000)} | {
    "wearing well": (1_000, 3e-5)
}
MAKERS = {name: partial(Well, *given) for name, given in WELLS.items()} | {
    "oscillator": Oscillator,
    "long cartpole": long_cartpole,
}
