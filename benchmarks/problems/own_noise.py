"""Other people's environments, which fail through their own randomness."""

from typing import Any

import gymnasium as gym
import numpy as np

import rare_gym
from rare_gym.common.extras import require

DOWN, RIGHT = 1, 2
LAKE = ["H" + "F" * 13, *["F" * 14] * 8, "F" * 8 + "SFFFFF", *["F" * 14] * 3, "F" * 13 + "G"]
LAKE_STEPS = 60
RELEASED, FLOOD, RESERVOIR_STEPS = 0.4, 170.0, 25  # a share of the level, and a level
POLE_NOISE, POLE_LIMIT, POLE_STEPS = 0.07, 0.2, 50
ANGLE_GAIN, SPIN_GAIN, LEAD = 0.16, 0.63, 0.2  # a steady Kalman filter's, and in seconds


def towards_the_goal(cell: int) -> int:
    row, column = divmod(cell, len(LAKE))
    return DOWN if row < column else RIGHT


def nearness_of_the_hole(cell: int, *_: object) -> float:
    return -sum(divmod(cell, len(LAKE)))


def frozen_lake() -> gym.Env:
    return gym.make("FrozenLake-v1", desc=LAKE)


def lake() -> gym.Env:
    noise = rare_gym.SimulatorNoise()
    return rare_gym.AdversarialWrapper(
        frozen_lake(), towards_the_goal, noise, nearness_of_the_hole, threshold=-0.5, horizon=LAKE_STEPS
    )


def lander() -> gym.Env:
    from examples.lunar_lander import make_problem  # it needs Box2D

    return make_problem()


def water_reservoir() -> gym.Env:
    """Its reward is a vector, of which the wrapper needs one number."""
    mo_gym = require("mo_gymnasium", "examples")
    return mo_gym.wrappers.LinearReward(mo_gym.make("water-reservoir-v0"), np.ones(2))


def release(level: np.ndarray) -> np.ndarray:
    return RELEASED * level


def reservoir() -> gym.Env:
    noise = rare_gym.SimulatorNoise()
    return rare_gym.AdversarialWrapper(
        water_reservoir(), release, noise, lambda level, *_: level[0], threshold=FLOOD, horizon=RESERVOIR_STEPS
    )


class Observer:
    """Follows the pole from noisy angles and its own pushes, and pushes the way that it is falling."""

    def reset(self) -> None:
        self.angle: Any = 0.0
        self.spin: Any = 0.0

    def __call__(self, observation: np.ndarray) -> int:
        surprise = observation[1] - self.angle
        angle, spin = self.angle + ANGLE_GAIN * surprise, self.spin + SPIN_GAIN * surprise
        right = int(angle + LEAD * spin > 0)
        self.angle, self.spin = angle + 0.02 * spin, spin + 0.02 * (15.8 * angle - 14.6 * (2 * right - 1))
        return right


def noisy_cartpole() -> gym.Env:
    return require("popgym.envs", "examples").NoisyPositionOnlyCartPole(noise_sigma=POLE_NOISE)


def hidden_pole() -> gym.Env:
    """Its observations are noisy positions alone, so the risk reads the true angle from the environment."""
    env = noisy_cartpole()
    plant: Any = env.unwrapped
    return rare_gym.AdversarialWrapper(
        env, Observer(), rare_gym.SimulatorNoise(), lambda *_: abs(plant.state[2]), POLE_LIMIT, horizon=POLE_STEPS
    )


MAKERS = {"lake": lake, "lander": lander, "reservoir": reservoir, "hidden pole": hidden_pole}
