"""Training's own record of episodes. Any may join it, since no estimate reads it."""

from typing import NamedTuple

import numpy as np

MAX_BATCHES = 40  # the most that a stalled level looks back over, to gather the few defensive finds


class Scored(NamedTuple):
    scores: np.ndarray
    log_weights: np.ndarray


class TrainingRecord:
    """The latest batches' scores and weights, and a count of all. Their steps are in the rollout buffer."""

    def __init__(self) -> None:
        self.batches: list[Scored] = []
        self.n_batches = 0
        self.n_episodes = 0

    def add(self, scores: np.ndarray, log_weights: np.ndarray) -> None:
        self.batches = [*self.batches, Scored(scores, log_weights)][-MAX_BATCHES:]
        self.n_batches += 1
        self.n_episodes += len(scores)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "scores": np.concatenate([np.empty(0), *(batch.scores for batch in self.batches)]),
            "log_weights": np.concatenate([np.empty(0), *(batch.log_weights for batch in self.batches)]),
            "sizes": np.array([len(batch.scores) for batch in self.batches], dtype=np.intp),
            "counts": np.array([self.n_batches, self.n_episodes]),
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        ends = arrays["sizes"].cumsum()
        scores, log_weights = (np.split(arrays[name], ends)[:-1] for name in Scored._fields)
        self.batches = list(map(Scored, scores, log_weights))[-MAX_BATCHES:]
        self.n_batches, self.n_episodes = arrays["counts"].tolist()
