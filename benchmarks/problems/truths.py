"""True values for environments without a closed form, by methods that share nothing with the estimators."""

from collections import defaultdict
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from scipy import stats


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


def first_passage_probability(kept: float, threshold: float, horizon: int) -> float:
    """That x' = kept x + sqrt(1 - kept^2) z, from 0, passes the threshold: its density, step by step, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    half = (threshold + 8) / 2
    values = threshold + half * (nodes - 1)
    noise = stats.norm(scale=np.sqrt(1 - kept**2))
    onward = half * weights[:, None] * noise.pdf(values[:, None] - kept * values)
    masses = half * weights * noise.pdf(values)
    passed = noise.sf(threshold)
    for _ in range(horizon - 1):
        passed += masses @ noise.sf(threshold - kept * values)
        masses = onward @ masses
    return float(passed)


def running_probability(kept: float, limit: float, horizon: int, n_running: int) -> float:
    """That the same process is above the limit for some steps running: its density, by the run's length so far."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    sides = [(-8.0, limit), (limit, limit + 8)]
    below, above = (low + (high - low) * (nodes + 1) / 2 for low, high in sides)
    values = np.concatenate([below, above])
    widths = np.concatenate([(high - low) / 2 * weights for low, high in sides])
    noise = stats.norm(scale=np.sqrt(1 - kept**2))
    onward = widths[:, None] * noise.pdf(values[:, None] - kept * values)
    moved = np.zeros((len(values), n_running))
    moved[:, 0] = widths * noise.pdf(values)
    is_above = values > limit
    failed = 0.0
    for _ in range(horizon):
        failed += moved[is_above, -1].sum()
        masses = np.column_stack([moved.sum(axis=1) * ~is_above, moved[:, :-1] * is_above[:, None]])
        moved = onward @ masses
    return float(failed)
