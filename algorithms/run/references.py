"""Recorded episodes as evidence that a simulator is still the one that gave them.

Probes seldom come near a rare failure, and so would miss a change that acts only there, as a new safety shield does.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import gymnasium as gym
import numpy as np

from algorithms.analysis.failures import Failure, Failures
from algorithms.analysis.replay import rerun
from algorithms.run.fingerprint import NUDGE, RETRIES
from rare_gym.common.generators import global_generators_kept

N_REFERENCES = 3
MAX_TRIED = 5
N_COMPARED = 5
TOLERANCE = 1e-3  # of the score, or of the threshold if that is larger


def _scores_alike(episode: Failure, env: gym.Env, threshold: float, tolerance: float = TOLERANCE) -> bool:
    try:
        score = rerun(episode, env, with_frames=False).score
    except Exception:
        return False
    return math.isclose(score, episode.score, rel_tol=tolerance, abs_tol=tolerance * abs(threshold))


class ReferenceEpisodes:
    """A few of a run's first failures, each of which came out the same when it was run again at the time."""

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        self._failures = Failures()
        self._tried: list[int] = []  # seeds

    def wanted(self, most: int) -> bool:
        return len(self._failures) < min(most, N_REFERENCES) and len(self._tried) < min(2 * most, MAX_TRIED)

    @global_generators_kept()
    def offer(self, candidates: Sequence[Failure], env: gym.Env, most: int) -> None:
        for failure in candidates:
            if not self.wanted(most) or failure.undecided or failure.seed in self._tried:
                continue
            self._tried.append(failure.seed)
            values = failure.disturbances
            # It must bear rounding, within a tenth of the tolerance. Whole numbers may be indices.
            nudged = np.where(values == np.round(values), values, values * (1 - NUDGE)).astype(values.dtype)
            if _scores_alike(replace(failure, disturbances=nudged), env, self._threshold, TOLERANCE / 10):
                self._failures.append(failure)

    @global_generators_kept()
    def contradict(self, env: gym.Env) -> bool:
        return any(
            not any(_scores_alike(failure, env, self._threshold) for _ in range(1 + RETRIES))
            for failure in self._failures
        )

    def to_arrays(self) -> dict[str, np.ndarray]:
        return self._failures.to_arrays() | {"tried": np.array(self._tried, dtype=np.int64)}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self._failures = Failures.from_arrays(arrays)
        self._tried = arrays["tried"].tolist()


@global_generators_kept()
def mostly_contradict(episodes: Sequence[Failure], env: gym.Env, threshold: float) -> bool:
    """For episodes that were never run again, of which some may owe their score to noise or rounding."""
    tried = [episode for episode in episodes if not episode.undecided][:N_COMPARED]
    return 2 * sum(not _scores_alike(episode, env, threshold) for episode in tried) > len(tried)
