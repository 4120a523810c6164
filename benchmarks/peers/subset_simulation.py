"""Subset simulation (Au and Beck, 2001) on all the draws of a wrapped problem, which it runs as we do, step by step.

The moves are Crank and Nicolson's, with the step size adapted as by Papaioannou et al. (2015). One more normal breaks
ties between scores, without which it could not climb on a grid.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness.runs import Job, Maker, Row, peer_row
from rare_gym.nominal.fixed import FixedNominal

CHAIN_LENGTH = 10  # so each level keeps a tenth
FIRST_STEP_SIZE, ACCEPTED = 0.6, 0.44
MAX_LEVELS = 20

Replica = Callable[[np.ndarray], np.ndarray]  # in place of the problem: from normals by episode and step, to scores


class Model:
    """A sample is a row of normals: those of each step, and then the one that breaks ties."""

    def __init__(self, env: Any, rng: np.random.Generator, replica: Replica | None = None) -> None:
        self._env = env
        self._replica = replica
        self._nominal = FixedNominal(env.nominal, env.action_space)
        self._rng = rng
        self.dimension = env.horizon * env.action_space.shape[0] + 1
        self.n_episodes = 0

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        self.n_episodes += len(samples)
        normals = samples[:, :-1].reshape(len(samples), self._env.horizon, -1)
        return self._replica(normals) if self._replica else np.array([self._score(episode) for episode in normals])

    def _score(self, normals: np.ndarray) -> float:
        self._env.reset(seed=int(self._rng.integers(2**31)))
        for action in self._nominal.actions(normals):
            _, score, terminated, truncated, _ = self._env.step(action)
            if terminated or truncated:
                break
        return float(score)


def estimate(
    env: Any, n_samples: int, rng: np.random.Generator, replica: Replica | None = None
) -> tuple[float, float, int]:
    """The probability, its standard error from the failures' ancestry (Chan and Lai, 2013), and the episodes spent."""
    model, n_chains = Model(env, rng, replica), n_samples // CHAIN_LENGTH
    samples = rng.standard_normal((n_chains * CHAIN_LENGTH, model.dimension))
    scores, founders = model(samples), np.arange(len(samples))
    probability, step_size = 1.0, FIRST_STEP_SIZE
    for _ in range(MAX_LEVELS):
        if (scores > env.failure_threshold).sum() >= n_chains:
            break
        *kept, last_dropped = np.lexsort((samples[:, -1], scores))[: -n_chains - 2 : -1]
        level, tie = scores[last_dropped], samples[last_dropped, -1]
        chains = [(samples[kept], scores[kept])]
        for _ in range(CHAIN_LENGTH - 1):
            now, now_scores = chains[-1]
            moved = math.sqrt(1 - step_size**2) * now + step_size * rng.standard_normal(now.shape)
            new_scores = model(moved)
            accepted = (new_scores > level) | ((new_scores == level) & (moved[:, -1] > tie))
            chains.append((np.where(accepted[:, None], moved, now), np.where(accepted, new_scores, now_scores)))
            step_size = min(1.0, step_size * math.exp(accepted.mean() - ACCEPTED))
        samples, scores = map(np.concatenate, zip(*chains, strict=True))
        founders = np.tile(founders[kept], CHAIN_LENGTH)
        probability /= CHAIN_LENGTH
    terms = probability * np.bincount(founders, scores > env.failure_threshold, minlength=len(samples))
    return float(terms.mean()), float(terms.std(ddof=1) / math.sqrt(len(terms))), model.n_episodes


def measure(job: Job, make: Maker, truth: float, replica: Replica | None = None) -> Row:
    """It is told how many levels it will need, so that it can spend just the budget."""
    start = time.perf_counter()
    n_climbs = math.floor(-math.log(truth, CHAIN_LENGTH))
    n_samples = round(job.episodes / (1 + n_climbs * (1 - 1 / CHAIN_LENGTH)))
    probability, error, n_episodes = estimate(make(), n_samples, np.random.default_rng(job.seed), replica)
    return peer_row(job, probability, error, start) | {"n_episodes": n_episodes}
