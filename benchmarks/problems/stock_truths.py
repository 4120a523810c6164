"""The stock problems' true probabilities, by methods that share nothing with the estimators."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.harness.runs import ROOT
from benchmarks.problems import own_noise_truths, sensor_truths, stock
from benchmarks.problems.sensor_truths import PARTICLES, Truth, mean_of_repeats
from benchmarks.problems.splitting import split
from benchmarks.problems.stock_replicas import SYSTEMS, Motor, Reservoir

# Particles and repeats. The hopper's lean follows the last few noises, so each repeat is 90% off.
SPLITS = {"highway": (PARTICLES, 400), "inverted pendulum": (100_000, 400), "hopper": (2_000, 600)}


def taxi_probability(deadline: int = stock.TAXI_STEPS) -> float:
    """The chances of the states in which the passenger still waits, pushed through the transition table."""
    env: Any = stock.rainy_taxi().unwrapped
    onward = np.zeros((len(env.P), len(env.P)))
    for state, action in enumerate(stock.taxi_plan()[0]):
        for chance, reached, _, delivered in env.P[state][action]:
            onward[state, reached] += chance * (not delivered)
    return float((env.initial_state_distrib @ np.linalg.matrix_power(onward, deadline)).sum())


def reservoir_probability(flood: float = stock.FLOOD, n_steps: int = stock.RESERVOIR_STEPS) -> float:
    return own_noise_truths.flood_probability(Reservoir().kept, flood, n_steps)


def motor_probability(n_currents: int = 10_001, n_normals: int = 801) -> float:
    """The chance of failing from each current on a grid, step by step from the end."""
    currents, motor = np.linspace(0, stock.OVERCURRENT, n_currents), Motor()
    normals, width = np.linspace(-7, 7, n_normals, retstep=True)
    reached = np.vstack([motor.advance(currents[None], stock.CURRENT_NOISE * one) for one in normals])
    chances, failing = stats.norm.pdf(normals) * width, np.zeros(n_currents)
    for _ in range(stock.MOTOR_STEPS):
        failing = chances @ np.interp(reached, currents, failing, right=1.0)
    return float(failing[0])


def truth(name: str, results: Path = ROOT / "results", quick: bool = False) -> Truth:
    if name in SYSTEMS:
        system, (n_particles, n_repeats) = SYSTEMS[name](), (500, 2) if quick else SPLITS[name]
        return mean_of_repeats(
            name, results / "stock_truths.json", n_repeats, lambda rng: split(system, n_particles, rng)
        )
    if name == "lander":
        return own_noise_truths.truth(name)
    if name == "ppo cartpole":
        return sensor_truths.truth("ppo", results / "sensor_truths.json", quick)
    recursions = {"taxi": taxi_probability, "motor": motor_probability, "long reservoir": reservoir_probability}
    return Truth(recursions[name](), 0.0)
