"""The user's own cheap model. Two numbers fit it: a factor on its normals, and a shift of its score."""

from typing import Any

import numpy as np

from algorithms.run.episodes import Episodes
from algorithms.simulation.collector import Collector
from algorithms.simulation.opened_env import OpenedEnv
from algorithms.simulation.opening import open_env
from algorithms.simulation.problem import Problem
from algorithms.surrogates.interface import Surrogate, SurrogateRunner
from rare_gym.common.flat import action_bounds, observation_size
from rare_gym.common.validation import finite
from rare_gym.nominal import ActionDistribution

SEARCHES = (1.12, 1.03)  # the ratio of two stretches that are tried: a coarse search, and then a fine one
N_EACH_WAY = 3
OFFSET_COST = 1.5  # a factor on the loss; with both numbers free, a few verdicts fit too many pairs of them
MAX_COMPARED = 150  # of the latest real episodes
OTHER_SPACES = (
    "The surrogate must take the same disturbances as the simulator, and show the same observation, since the proposal "
    "is trained on one and run on the other. Its {} is {}, and the simulator's is {}."
)


class GivenModel(Surrogate):
    learns = False

    def __init__(self, given: Any, real: Problem) -> None:
        try:
            self._env = env = open_env(given, None)
        except Exception as error:
            error.add_note('This is about surrogate=, which takes "learned", or whatever env= takes.')
            raise
        try:
            _require_likeness(env, real.env)
            own = env.wrappers.attribute("failure_threshold")
            self._own_threshold = None if own is None else finite("The surrogate's failure_threshold", own)
        except BaseException:
            env.close()
            raise
        self.simulator = env.simulator
        self.stretch = 1.0
        self._has_normals = real.identity.layout.n_normals > 0

    def actions(self, distribution: ActionDistribution, draws: np.ndarray, collector: Collector) -> np.ndarray:
        draws = draws.copy()
        draws[:, : distribution.layout.n_normals] *= self.stretch
        return collector.real_actions(distribution, draws)

    def fit(self, episodes: Episodes, runner: SurrogateRunner, rng: np.random.Generator) -> None:
        episodes, threshold = episodes.last(MAX_COMPARED), runner.problem.identity.threshold
        best, self.stretch, self.offset = 1.0, 1.0, 0.0
        tried: dict[float, tuple[float, float]] = {}
        for ratio in SEARCHES:
            powers = sorted(range(-N_EACH_WAY, N_EACH_WAY + 1), key=abs) if self._has_normals else [0]
            for stretch in (best * ratio**power for power in powers):
                if stretch not in tried:
                    twins = runner.twin_scores(episodes, rng, stretch)
                    tried[stretch] = self._best_offset(episodes.scores, twins, threshold)
            best = min(tried, key=lambda stretch: tried[stretch][0])
        self.stretch, self.offset = best, tried[best][1]

    def _best_offset(self, real: np.ndarray, twins: np.ndarray, threshold: float) -> tuple[float, float]:
        """The loss and the offset. The loss counts wrong verdicts, and the safe scores' misfit only breaks its ties."""
        stated = 0.0 if self._own_threshold is None else threshold - self._own_threshold
        known = np.isfinite(real) & np.isfinite(twins)
        if known.sum() < 2:
            return np.inf, stated
        values = np.unique(twins[known])
        between = threshold - (values[1:] + values[:-1]) / 2
        offsets = np.array([stated, np.median(real[known] - twins[known]), *between])
        shifted = twins + offsets[:, None]
        wrong = ((shifted > threshold) != (real > threshold)).sum(axis=1)
        capped = np.minimum(real[known], threshold)
        misfit = np.abs(np.minimum(shifted[:, known], threshold) - capped).mean(axis=1) / (capped.std() or 1.0)
        losses = wrong + misfit / (1 + misfit)
        losses[1:] *= OFFSET_COST
        return float(losses.min()), float(offsets[losses.argmin()])

    def close(self) -> None:
        self._env.close()


def _require_likeness(own: OpenedEnv, real: OpenedEnv) -> None:
    """Bounds may differ, as they do between two settings of one environment."""
    one, other = own.action_space, real.action_space
    alike = type(one) is type(other) and one.shape == other.shape
    if not alike or (one.dtype is not None and one.dtype.kind != "f" and not _same_bounds(one, other)):
        raise ValueError(OTHER_SPACES.format("action space", one, other))
    if observation_size(own.observation_space) != observation_size(real.observation_space):
        raise ValueError(OTHER_SPACES.format("observation space", own.observation_space, real.observation_space))


def _same_bounds(one: Any, other: Any) -> bool:
    return np.array_equal(action_bounds(one), action_bounds(other))
