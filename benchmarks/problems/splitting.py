"""Failure probabilities by weighted-ensemble splitting, which weighs no disturbance and learns nothing.

After each step the particles are sorted into bins of progress, and drawn again so that every bin has as many.
A bin keeps its total weight, so the weight that has failed is unbiased whatever the bins are.
"""

from typing import Protocol

import numpy as np

N_BINS = 40


class System(Protocol):
    """States have a row for each variable and a column for each particle."""

    horizon: int

    def start(self, n: int, rng: np.random.Generator) -> np.ndarray: ...

    def step(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    def failed(self, states: np.ndarray) -> np.ndarray: ...

    def progress(self, states: np.ndarray) -> np.ndarray:
        """From 0 at rest to about 1 where failure is certain."""


def split(system: System, n_particles: int, rng: np.random.Generator) -> float:
    states = system.start(n_particles, rng)
    weights = np.full(n_particles, 1 / n_particles)
    probability = 0.0
    for _ in range(system.horizon):
        states = system.step(states, rng)
        failed = system.failed(states)
        probability += weights[failed].sum()
        weights[failed] = 0.0
        bins = (N_BINS * system.progress(states)).clip(0, N_BINS).astype(np.intp)
        masses = np.bincount(bins, weights)
        # Heavy bins get more, since their weights would otherwise be the noise of all later ones.
        wanted = masses**0.1 * np.minimum(np.bincount(bins), 20)
        wanted *= n_particles / wanted.sum()
        new_weights = np.divide(masses, wanted, out=np.ones_like(masses), where=masses > 0)[bins]
        edges = np.floor((weights / new_weights).cumsum() + rng.random()).astype(np.intp)
        parents = np.repeat(np.arange(len(weights)), np.diff(edges, prepend=0))
        states = states.take(parents, axis=1)
        weights = new_weights[parents]
    return probability


def count(system: System, n_episodes: int, rng: np.random.Generator) -> float:
    """Plain Monte Carlo."""
    states = system.start(n_episodes, rng)
    for _ in range(system.horizon):
        states = system.step(states, rng)
        states = states[:, ~system.failed(states)]
    return 1 - states.shape[1] / n_episodes
