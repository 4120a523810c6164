"""Eight environments that we did not write, each under a shipped or a trained controller.

Noises and limits are set from the true probabilities alone, to fail at about 1e-5 or below.
"""

from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

import rare_gym
from benchmarks.problems import agents, own_noise, sensors
from rare_gym.common.extras import require

TAXI_STEPS = 50
HOPPER_NOISE, STEEPEST, HOPPER_STEPS = 0.3, 0.1405, 80
RANGE_NOISE, RATE_NOISE, CLOSEST, HIGHWAY_STEPS = 3.0, 3.0, 28.0, 12  # m, m/s, m and s
HIGHWAY = {
    "lanes_count": 1,
    "vehicles_count": 2,
    "vehicles_density": 0.6,
    "action": {"type": "ContinuousAction", "lateral": False},
    "observation": {"type": "LidarObservation", "cells": 4, "maximum_range": 200, "normalize": False},
}
CURRENT_NOISE, OVERCURRENT, MOTOR_STEPS = 0.022, 0.5, 40  # shares of the motor's limit
FLOOD, RESERVOIR_STEPS = 100.0, 500
PENDULUM_NOISE, PENDULUM_STEPS = 0.027, 25


def rainy_taxi() -> gym.Env:
    return gym.make("Taxi-v4", is_rainy=True)


@cache
def taxi_plan() -> tuple[np.ndarray, np.ndarray]:
    """By value iteration: each state's best action, and the mean number of steps that it then needs."""
    table: Any = rainy_taxi().get_wrapper_attr("P")
    onward = np.zeros((len(table), len(table[0]), len(table)))
    for state, actions in table.items():
        for action, outcomes in actions.items():
            for chance, reached, _, delivered in outcomes:
                onward[state, action, reached] += chance * (not delivered)
    steps = np.zeros(len(table))
    for _ in range(200):
        steps = 1 + (onward @ steps).min(axis=1)
    return (onward @ steps).round(9).argmin(axis=1), steps


def taxi(deadline: int = TAXI_STEPS) -> gym.Env:
    """The risk is the step at which it expects to deliver, as long as that is within the deadline."""
    env, (actions, steps_left) = gym.wrappers.RecordEpisodeStatistics(rainy_taxi()), taxi_plan()

    def lateness(state: int, reward: float, delivered: bool, info: dict) -> float:
        step = env.episode_lengths
        if delivered:
            return step - deadline - 1.0
        return 1.0 if step == deadline else -np.logaddexp(0, deadline - step - steps_left[state])

    noise = rare_gym.SimulatorNoise()
    return rare_gym.AdversarialWrapper(env, lambda state: int(actions[state]), noise, lateness, 0.0, horizon=deadline)


def hopper() -> gym.Env:
    noise = [rare_gym.SimulatorNoise(), rare_gym.ActionNoise(stats.norm(0, HOPPER_NOISE))]
    env, agent = agents.HOPPER.make(), agents.agent(agents.HOPPER)
    return rare_gym.AdversarialWrapper(env, agent, noise, lambda obs, *_: abs(obs[1]), STEEPEST, horizon=HOPPER_STEPS)


def highway() -> gym.Env:
    """The package's own driver model, fed from a noisy lidar. It reads its own speed exactly."""
    driver = require("highway_env.vehicle.behavior", "examples").IDMVehicle
    env = gym.make("highway-fast-v0", config=HIGHWAY)
    plant: Any = env.unwrapped
    ours, ahead = driver(plant.road, [0, 0], target_speed=30), driver(plant.road, [0, 0])

    def follow(lidar: np.ndarray) -> np.ndarray:
        ours.speed = plant.vehicle.speed
        ahead.position[0], ahead.speed = lidar[0, 0] + ahead.LENGTH / 2, ours.speed + lidar[0, 1]
        return np.clip([ours.acceleration(ours, ahead) / 5], -1, 1)

    errors = rare_gym.ObservationNoise([stats.norm(0, RANGE_NOISE), stats.norm(0, RATE_NOISE), *[0] * 6])
    noise = [rare_gym.SimulatorNoise(), errors]
    return rare_gym.AdversarialWrapper(env, follow, noise, lambda obs, *_: -obs[0, 0], -CLOSEST, horizon=HIGHWAY_STEPS)


def motor() -> gym.Env:
    noise = rare_gym.ObservationNoise([stats.norm(0, CURRENT_NOISE), 0])
    env, agent = agents.MOTOR.make(), agents.agent(agents.MOTOR)
    return rare_gym.AdversarialWrapper(env, agent, noise, lambda obs, *_: obs[0], OVERCURRENT, horizon=MOTOR_STEPS)


def reservoir() -> gym.Env:
    env, agent, noise = agents.RESERVOIR.make(), agents.agent(agents.RESERVOIR), rare_gym.SimulatorNoise()
    return rare_gym.AdversarialWrapper(
        env, agent, noise, lambda level, *_: level[0], FLOOD, horizon=RESERVOIR_STEPS, include_start=False
    )


def _balancing(training: agents.Training, deviation: float, angle: int, horizon: int) -> gym.Env:
    noise = [rare_gym.SimulatorNoise(), rare_gym.ObservationNoise(stats.norm(0, deviation))]
    env, agent = training.make(), agents.agent(training)
    return rare_gym.AdversarialWrapper(env, agent, noise, lambda obs, *_: abs(obs[angle]), 0.2, horizon=horizon)


def inverted_pendulum() -> gym.Env:
    return _balancing(agents.PENDULUM, PENDULUM_NOISE, 1, PENDULUM_STEPS)


def cartpole() -> gym.Env:
    return _balancing(agents.CARTPOLE, sensors.PPO_NOISE, 2, 50)


MAKERS = {
    "taxi": taxi,
    "lander": own_noise.lander,
    "hopper": hopper,
    "highway": highway,
    "motor": motor,
    "long reservoir": reservoir,
    "inverted pendulum": inverted_pendulum,
    "ppo cartpole": cartpole,
}
