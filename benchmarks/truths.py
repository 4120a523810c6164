"""True values for third-party environments, by methods that share nothing with the estimators."""

from collections import defaultdict
from collections.abc import Callable

import gymnasium as gym
import numpy as np

from examples import cartpole


def slip_probability(
    env_id: str,
    controller: Callable[[int], int],
    risk: Callable[..., float],
    reduce: Callable[[float, float], float],
    slip: float,
    threshold: float,
    horizon: int,
) -> float:
    """Pushes the distribution of (cell, score) through a toy-text environment's own transition table."""
    env = gym.make(env_id).unwrapped
    mass = {(cell, 0.0): p for cell, p in enumerate(env.initial_state_distrib) if p}
    failed = 0.0
    for step in range(horizon):
        following: dict[tuple[int, float], float] = defaultdict(float)
        for (cell, score), p in mass.items():
            for action, outcomes in env.P[cell].items():
                chance = slip / len(env.P[cell]) + (1 - slip) * (action == controller(cell))
                for p_outcome, reached, reward, terminated in outcomes:
                    new_score = reduce(score, risk(reached, reward, terminated, {}))
                    if terminated or step == horizon - 1:
                        failed += p * chance * p_outcome * (new_score > threshold)
                    else:
                        following[reached, new_score] += p * chance * p_outcome
        mass = following
    return failed


def cartpole_failures(n_episodes: int, seed: int, noise: float = cartpole.NOISE, threshold: float = 0.2) -> int:
    """Plain Monte Carlo on Gymnasium's own batched CartPole."""
    rng, width, n_failures = np.random.default_rng([seed, 1]), 10_000, 0
    env = gym.make_vec("CartPole-v1", width, vectorization_mode="vector_entry_point")
    env.reset(seed=seed)
    # The controller sees only gains . noise, which is one normal.
    deviation = noise * np.linalg.norm(cartpole.GAINS)
    for _ in range(n_episodes // width):
        observations, _ = env.reset()
        running, failed = np.ones(width, dtype=bool), np.zeros(width, dtype=bool)
        for _ in range(50):
            push = observations @ cartpole.GAINS + deviation * rng.standard_normal(width) > 0
            observations, _, terminated, _, _ = env.step(push.astype(np.int64))
            failed |= running & (np.abs(observations[:, 2]) > threshold)
            running &= ~terminated
        n_failures += int(failed.sum())
    return n_failures
