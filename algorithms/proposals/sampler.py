"""A frozen distribution over whole episodes, and the simplest one: the nominal."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from algorithms.run.episodes import Drawn, Episodes, MemberDraw
from rare_gym.nominal import Layout
from rare_gym.nominal.base import choose


class Sampler(ABC):
    """It is pickled for the workers, and must not change when its family learns."""

    # It keeps one of several candidates. Its own episodes' ratios depend on the others, so it notes them as it draws.
    resamples: bool = False

    @abstractmethod
    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        """How to draw each step of a wave. `normals` has a row for each episode, for what is drawn only once."""

    @abstractmethod
    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        """log q - log p of each step, given its episode's earlier steps, whoever drew it."""

    def own_log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        """The same for episodes that it drew itself, if it `resamples`."""
        return episodes.noted_log_ratios


@dataclass(frozen=True)
class NominalSampler(Sampler):
    layout: Layout

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        return lambda slots, states, log_probs: Drawn.plainly(nominal_draws(self.layout, len(slots), log_probs, rng))

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        return np.zeros(episodes.n_steps)


def nominal_draws(
    layout: Layout, n_rows: int, log_probs: np.ndarray, rng: np.random.Generator, uniform_rate: float | np.ndarray = 0.0
) -> np.ndarray:
    """Standard normals, then choices. `uniform_rate` is the chance that a choice is uniform instead."""
    normals = rng.standard_normal((n_rows, layout.n_normals), dtype=np.float32)
    if not layout.n_choices:
        return normals
    probs = np.broadcast_to(with_uniform(np.exp(log_probs), log_probs, uniform_rate), (n_rows, *layout[1:]))
    return np.hstack([normals, choose(probs, rng)], dtype=np.float32)


def with_uniform(probs: np.ndarray, nominal_log_probs: np.ndarray, rate: float | np.ndarray) -> np.ndarray:
    """`probs` mixed with the uniform distribution over the categories that the nominal allows."""
    possible = np.isfinite(nominal_log_probs)
    return (1 - rate) * probs + possible * (rate / possible.sum(axis=-1, keepdims=True))
