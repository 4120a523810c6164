"""The lander's probability of failing in the air, by particles, with nothing from rare_gym or algorithms.

Landers fly side by side in Box2D. Every few steps those that lean furthest are copied over the others, and the product
of the mean gains makes up for it (Del Moral and Garnier, 2005). That is unbiased for any potential, so the one here is
only a matter of variance. A copy has the same terrain, and the same place and speed of each body.
"""

import math
from typing import Any

import numpy as np

from rare_gym.common.extras import require

STEPS, LIMIT, SENSOR_NOISE = 80, 0.36, 0.02
SELECTIONS = (*range(40, 69, 4), *range(70, STEPS, 2))  # the loop forgets whatever comes sooner
STEEPNESS, MEMORY, LEAD = 500.0, 40.0, 0.15  # of the potential: for each radian, in steps, and for the angular speed
SHOVE_POWERS = np.array([6.0, 5.0])  # the first shove is drawn towards hard sideways, and upwards
PLAIN_SHOVES = 0.1
FULL_SHOVE = 1000.0


class Draws:
    """Stands for the environment's generator, and gives it a chosen shove."""

    def __init__(self, rng: np.random.Generator, shove: tuple[float, ...]) -> None:
        self.rng = rng
        self._shove = list(shove)

    def uniform(self, low: float, high: float, size: Any = None) -> Any:
        if high == FULL_SHOVE:
            return self._shove.pop(0)
        return low + (high - low) * self.rng.random(size)


class Lander:
    def __init__(self, start: tuple[int, tuple[float, ...]], rng: np.random.Generator) -> None:
        self._module = require("gymnasium.envs.box2d.lunar_lander", "box2d")
        self._env = self._module.LunarLander(continuous=True)
        self._rng = rng
        self._begin(start)

    def _begin(self, start: tuple[int, tuple[float, ...]]) -> None:
        self._start = seed, shove = start
        self._env.np_random = draws = Draws(np.random.default_rng(seed), shove)
        self.observation, _ = self._env.reset()
        draws.rng = self._rng
        self.worst = 0.0
        self.ended = False

    def step(self) -> None:
        if self.ended:
            return
        seen = self.observation.copy()
        seen[:6] += SENSOR_NOISE * self._rng.standard_normal(6)
        self.observation, _, self.ended, _, _ = self._env.step(self._module.heuristic(self._env, seen.tolist()))
        self.ended = self.ended or bool(self.observation[6:].any())  # what follows is `lander_hills`' part
        if not self.ended:
            self.worst = max(self.worst, abs(float(self.observation[4])))

    def become(self, other: "Lander") -> None:
        if self._start != other._start:
            self._begin(other._start)
        for mine, theirs in zip(self._env.drawlist, other._env.drawlist, strict=True):
            mine.transform = theirs.position, theirs.angle
            mine.linearVelocity, mine.angularVelocity = theirs.linearVelocity, theirs.angularVelocity
        self.observation, self.worst, self.ended = other.observation, other.worst, other.ended

    def potential(self, steps_left: int) -> float:
        if self.worst > LIMIT:
            return 0.0
        heading_for = abs(self.observation[4] + self.observation[5] * min(LEAD, 0.04 * steps_left))
        return STEEPNESS * math.exp(-steps_left / MEMORY) * min(float(heading_for) - LIMIT, 0.003)


def shoves(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """And their weights."""
    uniforms = rng.random((n, 2))
    drawn = np.where(rng.random((n, 1)) < PLAIN_SHOVES, uniforms, uniforms ** (1 / SHOVE_POWERS))
    densities = PLAIN_SHOVES + (1 - PLAIN_SHOVES) * (SHOVE_POWERS * drawn ** (SHOVE_POWERS - 1)).prod(axis=1)
    return FULL_SHOVE * np.column_stack([drawn[:, 0] * rng.choice([-1, 1], n), 2 * drawn[:, 1] - 1]), 1 / densities


def one_estimate(n_particles: int, rng: np.random.Generator) -> float:
    first_shoves, weights = shoves(n_particles, rng)
    landers = [Lander((int(rng.integers(2**63)), tuple(shove)), rng) for shove in first_shoves.tolist()]
    earlier = np.zeros(n_particles)
    product = 1.0
    for step in range(1, STEPS + 1):
        for lander in landers:
            lander.step()
        if step in SELECTIONS:
            potentials = np.array([lander.potential(STEPS - step) for lander in landers])
            gains = np.exp(potentials - earlier)
            product *= gains.mean()
            parents = _parents(gains, rng)
            for child in np.flatnonzero(parents != np.arange(n_particles)):
                landers[child].become(landers[parents[child]])
            weights, earlier = weights[parents], potentials[parents]
    return float(product * np.mean(weights * np.exp(-earlier) * [lander.worst > LIMIT for lander in landers]))


def _parents(gains: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """By systematic resampling. One that survives keeps its place, so that no parent is overwritten."""
    edges = np.floor(gains.cumsum() / gains.mean() + rng.random()).clip(max=len(gains))
    edges[-1] = len(gains)
    counts = np.diff(edges, prepend=0).astype(int)
    parents = np.arange(len(gains))
    parents[counts == 0] = np.repeat(parents, np.maximum(counts - 1, 0))
    return parents
