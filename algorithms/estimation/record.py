"""Every episode's score and weight, and which of them an estimate counts."""

from typing import NamedTuple

import numpy as np

from algorithms.estimation.weights import Mean, moments_above, pooled_mean

SETTLING_SHARE = 0.1
NONE_UNDECIDED = np.empty(0, dtype=np.intp)


class Batch(NamedTuple):
    scores: np.ndarray
    log_weights: np.ndarray
    n_steps: int
    level: float  # what its proposal had been trained for
    nominal: bool  # drawn from the nominal itself
    undecided: np.ndarray = NONE_UNDECIDED  # indices of the episodes that crashed; their scores are infinite


class Record:
    def __init__(self, threshold: float, equal_weighting: bool) -> None:
        self.threshold, self.equal_weighting = threshold, equal_weighting
        self.batches: list[Batch] = []
        self._table = np.empty((0, 7))  # a batch's moments, then its steps, level and nominal flag
        self.problem_changed = False  # while these episodes were simulated

    def add(self, batch: Batch) -> None:
        row = [
            *moments_above(self.threshold, batch.scores, batch.log_weights),
            batch.n_steps,
            batch.level,
            batch.nominal,
        ]
        # One statement, so that Ctrl-C leaves both as they were or both grown.
        self.batches, self._table = [*self.batches, batch], np.vstack([self._table, row])

    def first(self, n_batches: int) -> "Record":
        """The record as it stood earlier."""
        earlier = Record(self.threshold, self.equal_weighting)
        earlier.batches, earlier._table = self.batches[:n_batches], self._table[:n_batches]
        return earlier

    def decided(self) -> "Record":
        """The record with every undecided episode taken as safe."""
        other = self.first(len(self.batches))
        other._table = other._table.copy()
        for index, batch in enumerate(self.batches):
            if len(batch.undecided):
                scores = batch.scores.copy()
                scores[batch.undecided] = -np.inf
                other.batches[index] = batch._replace(scores=scores, undecided=NONE_UNDECIDED)
                other._table[index, :4] = moments_above(self.threshold, scores, batch.log_weights)
        return other

    @property
    def n_undecided(self) -> int:
        return sum(len(batch.undecided) for batch in self.batches)

    @property
    def moments(self) -> np.ndarray:
        return self._table[:, :4]

    @property
    def sizes(self) -> np.ndarray:
        return self._table[:, 0]

    @property
    def levels(self) -> np.ndarray:
        return self._table[:, 5]

    @property
    def is_nominal(self) -> np.ndarray:
        return self._table[:, 6] > 0

    @property
    def n_episodes(self) -> int:
        return int(self.sizes.sum())

    @property
    def n_failures(self) -> int:
        return int(self._table[:, 1].sum())

    @property
    def n_steps(self) -> int:
        return int(self._table[:, 4].sum())

    @property
    def arrived(self) -> np.ndarray:
        """Which batches came after the level had reached the threshold."""
        return np.logical_or.accumulate(self.levels >= self.threshold)

    def coefficients(self) -> np.ndarray:
        """How much an episode of each batch counts. No batch's own outcome has a say, which would bias the mean.

        Nothing counts until the level has arrived and a tenth of the episodes since have gone. Then the
        coefficient grows as the square root of the episodes since, because the proposal keeps improving.
        """
        if self.equal_weighting or self.is_nominal.all():
            return np.ones(len(self.batches))
        sizes, arrived = self.sizes, self.arrived
        ends = sizes.cumsum()
        climb = sizes[~arrived].sum() if arrived.any() else ends[-1] / 2
        start = climb + SETTLING_SHARE * (ends[-1] - climb)
        return np.sqrt(np.maximum(0.0, ends - sizes / 2 - start) + (ends == ends[-1]))

    def mean(self) -> Mean:
        return pooled_mean(self.moments, self.coefficients())

    def mean_above(self, level: float, coefficients: np.ndarray) -> Mean:
        """P(score > level) from the batches with a coefficient above zero."""
        used = np.flatnonzero(coefficients)
        rows = [moments_above(level, *self.batches[index][:2]) for index in used]
        return pooled_mean(np.reshape(rows, (-1, 4)), coefficients[used])

    def terms_above(self, level: float, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Score, log-weight and log-coefficient of each counted episode above the level."""
        parts = [(np.empty(0),) * 3]
        for index in np.flatnonzero(coefficients):
            scores, log_weights = self.batches[index][:2]
            above = scores > level
            parts.append((scores[above], log_weights[above], np.full(above.sum(), np.log(coefficients[index]))))
        scores, log_weights, log_coefficients = map(np.concatenate, zip(*parts, strict=True))
        return scores, log_weights, log_coefficients

    def to_arrays(self) -> dict[str, np.ndarray]:
        firsts = (self.sizes.cumsum() - self.sizes).astype(np.intp)
        undecided = [first + batch.undecided for first, batch in zip(firsts, self.batches, strict=True)]
        return {
            "undecided": np.concatenate([NONE_UNDECIDED, *undecided]),
            "problem_changed": np.array(self.problem_changed),
            "scores": np.concatenate([np.empty(0), *(batch.scores for batch in self.batches)]),
            "log_weights": np.concatenate([np.empty(0), *(batch.log_weights for batch in self.batches)]),
            "batches": self._table[:, [0, 4, 5, 6]],
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        first, self.problem_changed = 0, bool(arrays["problem_changed"])
        for size, n_steps, level, nominal in arrays["batches"]:
            rows = slice(first, first + int(size))
            undecided = arrays["undecided"][slice(*arrays["undecided"].searchsorted([first, rows.stop]))] - first
            scores, log_weights = arrays["scores"][rows], arrays["log_weights"][rows]
            self.add(Batch(scores, log_weights, int(n_steps), level, bool(nominal), undecided))
            first = rows.stop
