"""The lander's other way to fail: shoved down and sideways, with a weak engine, it strikes a hill beside the pad.

Its lean gives no hint of that until it strikes, so the particles of `lander_truth` never see it. Here it is sampled
from a fixed distribution, written by hand, and weighed. Nothing comes from rare_gym or algorithms.
"""

from typing import Any

import numpy as np
from scipy import special

from benchmarks.problems.lander_truth import LIMIT, SENSOR_NOISE, STEPS
from rare_gym.common.extras import require

# Each row is a component. A start's uniforms have densities p u^(p - 1): how hard sideways, how hard down, and the
# two heights that shape the hill on that side. The main engine's uniforms have densities in proportion to exp(-t u).
SHARES = np.array([0.1, 0.4, 0.5])
POWERS = np.array([[1.5, 3.0, 1.5, 1.0], [7.0, 10.0, 10.0, 1.8], [12.0, 17.0, 17.0, 2.3]])
TILTS = np.array([0.7, 1.15, 0.95])
TILTED_STEPS = 68  # later ones hardly change its height
HILLS = {1: [8, 9], -1: [2, 1]}  # of the twelve heights


class Scripted:
    """Stands for the environment's generator."""

    def __init__(self, uniforms: list[Any]) -> None:
        self._uniforms = iter(uniforms)

    def uniform(self, low: float, high: float, size: Any = None) -> Any:
        return low + (high - low) * next(self._uniforms)


def one_estimate(n_episodes: int, rng: np.random.Generator) -> float:
    """The probability of leaning too far, and not before it has touched the ground."""
    module = require("gymnasium.envs.box2d.lunar_lander", "box2d")
    env = module.LunarLander(continuous=True)
    total = 0.0
    for component in rng.choice(len(SHARES), n_episodes, p=SHARES):
        start = rng.random(4) ** (1 / POWERS[component])
        side, heights, engines = rng.choice([-1, 1]), rng.random(12), rng.random((STEPS + 1, 2))
        heights[HILLS[side]] = start[2:]
        tilt, tilted = TILTS[component], engines[:TILTED_STEPS, 0]
        tilted[:] = -np.log1p(tilted * np.expm1(-tilt)) / tilt
        env.np_random = Scripted([heights, (1 + side * start[0]) / 2, 1 - start[1], *engines.ravel().tolist()])
        if _strikes(module, env, rng):
            log_densities = (np.log(POWERS) + (POWERS - 1) * np.log(start)).sum(axis=1)
            log_densities -= TILTS * tilted.sum() + TILTED_STEPS * np.log(-np.expm1(-TILTS) / TILTS)
            total += np.exp(-special.logsumexp(log_densities, b=SHARES))
    return float(total / n_episodes)


def _strikes(module: Any, env: Any, rng: np.random.Generator) -> bool:
    observation, _ = env.reset()
    touched = False
    for noise in SENSOR_NOISE * rng.standard_normal((STEPS, 8)) * (np.arange(8) < 6):
        observation, _, ended, _, _ = env.step(module.heuristic(env, (observation + noise).tolist()))
        touched = touched or ended or observation[6] or observation[7]
        if abs(observation[4]) > LIMIT or ended:
            return bool(touched and abs(observation[4]) > LIMIT)
    return False
