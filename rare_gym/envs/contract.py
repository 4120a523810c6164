"""Tests that a batch of episodes is those episodes, each by itself."""

import numpy as np

from rare_gym.common.flat import action_bounds, flatten_observations, shape_actions
from rare_gym.common.interface import ProblemError
from rare_gym.envs.batchable import ONLY_BATCHES_RAISE, ROWS_MIX, BatchableEnv, advanced, observed, started
from rare_gym.nominal import Nominal

ROUNDING = 1e-5  # relative; a product of float32 matrices rounds otherwise in a batch
ROWS_COMPARED = 3  # at each step, in turn


def batch_findings(env: BatchableEnv, nominal: Nominal, n_episodes: int, step_limit: int) -> list[str]:
    """For a simulator that runs one episode without error."""
    try:
        return [] if _rows_stand_alone(env, nominal, n_episodes, step_limit) else [ROWS_MIX]
    except ProblemError:
        raise
    except Exception as error:
        return [ONLY_BATCHES_RAISE.format(n_episodes, error)]


def _rows_stand_alone(env: BatchableEnv, nominal: Nominal, n_episodes: int, step_limit: int) -> bool:
    """Each step starts from the batch's own states, so that a chaotic system has no time to amplify rounding."""
    rng = np.random.default_rng(0)
    seeds = np.arange(n_episodes)
    alone = [observed(env, started(env, seeds[[row]])) for row in range(n_episodes)]
    states = started(env, seeds)
    seen = observed(env, states)
    if not _alike(np.concatenate(alone), seen):
        return False
    for step in range(1, step_limit + 1):
        distribution = nominal.given(flatten_observations(env.observation_space, seen))
        actions = distribution.actions(distribution.sample(len(seeds), rng)).clip(*action_bounds(env.action_space))
        actions = shape_actions(env.action_space, actions)
        after, rewards, ended = advanced(env, states, actions, seeds, step)
        seen = observed(env, after)
        together = after, seen, rewards, ended
        for row in np.unique([*np.flatnonzero(ended), *(step * ROWS_COMPARED + np.arange(ROWS_COMPARED)) % len(seeds)]):
            state, reward, end = advanced(env, states[[row]], actions[[row]], seeds[[row]], step)
            own = state, observed(env, state), reward, end
            if not all(_alike(one, many[[row]]) for one, many in zip(own, together, strict=True)):
                return False
        if ended.all():
            break
        states, seen, seeds = after[~ended], seen[~ended], seeds[~ended]
    return True


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    if first.dtype.names:
        return all(_alike(first[name], second[name]) for name in first.dtype.names)
    if first.dtype.kind not in "biufc":
        return True  # objects show in what is observed of them
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, ROUNDING, ROUNDING * size, equal_nan=True)
