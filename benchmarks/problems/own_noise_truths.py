"""The true probabilities of the own-noise problems, from their numbers and no code of the library."""

import json
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import stats

from benchmarks.harness.runs import ROOT
from benchmarks.problems import own_noise
from benchmarks.problems.replicas import CartPole
from benchmarks.problems.sensor_truths import PARTICLES, Truth
from benchmarks.problems.splitting import split

# The reservoir's own: its starts, its inflow, and the level above which it spills all that is more.
STARTS = np.array(
    [96.855361, 58.046026, 116.15767, 20.164311, 79.191, 140.13098, 131.01816, 44.351321, 13.185943, 73.508622]
)
INFLOW, CAPACITY = stats.norm(40, 10), 100.0
POLE_REPEATS = 400


def lake_probability() -> float:
    """The chances of the cells, pushed through the environment's own transition table."""
    env = own_noise.frozen_lake().unwrapped
    onward = np.zeros((len(env.P), len(env.P)))
    for cell, actions in env.P.items():
        for chance, reached, *_ in actions[own_noise.towards_the_goal(cell)]:
            onward[cell, reached] += chance
    return float((env.initial_state_distrib @ np.linalg.matrix_power(onward, own_noise.LAKE_STEPS))[0])


def reservoir_probability(flood: float = own_noise.FLOOD) -> float:
    def kept(levels: np.ndarray) -> np.ndarray:
        return np.minimum((1 - own_noise.RELEASED) * levels, CAPACITY)

    return flood_probability(kept, flood, own_noise.RESERVOIR_STEPS)


def flood_probability(kept: Callable[[np.ndarray], np.ndarray], flood: float, n_steps: int) -> float:
    """The level's density, step by step, by the midpoint rule. A level below zero is zero."""
    edges = np.linspace(0, flood, 3_401)
    levels, masses, flooded = STARTS, np.full(len(STARTS), 1 / len(STARTS)), 0.0
    for step in range(n_steps):
        if step < 2:
            above = INFLOW.sf(edges[1:] - kept(levels)[:, None])
            onward = -np.diff(above, prepend=1.0)
        flooded += masses @ above[:, -1]
        levels, masses = (edges[1:] + edges[:-1]) / 2, masses @ onward
    return float(flooded)


class HiddenPole(CartPole):
    """Rows: the CartPole's four, and the observer's angle and spin."""

    def __init__(self, limit: float = own_noise.POLE_LIMIT) -> None:
        super().__init__(_observer_pushes_right, limit=limit, horizon=own_noise.POLE_STEPS)

    def start(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.vstack([super().start(n, rng), np.zeros(n, np.float32)])


def _observer_pushes_right(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    reading = states[2] + np.float32(own_noise.POLE_NOISE) * rng.standard_normal(states.shape[1], np.float32)
    surprise = reading.clip(-0.41888, 0.41888) - states[4]
    angle, spin = states[4] + own_noise.ANGLE_GAIN * surprise, states[5] + own_noise.SPIN_GAIN * surprise
    right = angle + own_noise.LEAD * spin > 0
    states[4], states[5] = angle + 0.02 * spin, spin + 0.02 * (15.8 * angle - 14.6 * (2 * right - 1))
    return right


@cache
def hidden_pole_truth() -> Truth:
    rng = np.random.default_rng(0)
    return _mean_of([split(HiddenPole(), PARTICLES, rng) for _ in range(POLE_REPEATS)])


def _mean_of(estimates: list[float]) -> Truth:
    return Truth(float(np.mean(estimates)), float(stats.sem(estimates) / np.mean(estimates)))


def _lander_truth() -> Truth:
    """The sum of its two ways to fail."""
    rows = list(map(json.loads, (ROOT / "results" / "lander_reference.jsonl").read_text().splitlines()))
    parts = [[row["probability"] for row in rows if row["algorithm"] == method] for method in ("particles", "hills")]
    probability = sum(map(np.mean, parts))
    return Truth(float(probability), float(np.hypot(*map(stats.sem, parts)) / probability))


def truth(name: str) -> Truth:
    if name == "lander":
        return _lander_truth()
    if name == "hidden pole":
        return hidden_pole_truth()
    return Truth({"lake": lake_probability, "reservoir": reservoir_probability}[name](), 0.0)
