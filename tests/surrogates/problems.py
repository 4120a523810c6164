"""Small problems for a surrogate, whose every call is counted."""

import numpy as np
from scipy import stats

from algorithms import PGAIS
from rare_gym import LimitState
from tests.problems import Slider, pushed

TRUTH = 2 * stats.norm.sf(3.5)
BRIEFLY = {"surrogate_episodes": 2_000, "batch_size": 256, "gradient_steps": 8, "seed": 0}


class Metered(Slider):
    """Notes each episode's seed, and raises `error` in place of the episode of that number."""

    def __init__(self, seeds=None, fatal=None, error=KeyboardInterrupt):
        super().__init__()
        self.seeds, self.fatal, self.error = [] if seeds is None else seeds, fatal, error

    def reset(self, *, seed=None, options=None):
        if len(self.seeds) == self.fatal:
            self.fatal = None
            raise self.error
        self.seeds.append(seed)
        return super().reset(seed=seed)


def either_way(env=None, **keywords):
    """Four normals push it to beyond 7 on either side, with the probability TRUTH."""
    return pushed(env, **{"risk": lambda obs, *_: abs(obs[0]), "threshold": 7.0} | keywords)


def two_planes(g=lambda x: 3.5 - np.abs(x.sum()) / 2):
    return LimitState(g, [stats.norm()] * 4)


def run(env, surrogate="learned", episodes=120, algorithm=PGAIS, **options):
    return algorithm(env=env, surrogate=surrogate, **BRIEFLY | options).learn(total_episodes=episodes)
