"""The level: a stand-in for the threshold that rises as the proposal learns. Episodes above it are the elites."""

import numpy as np

from algorithms.estimation.record import Record
from algorithms.estimation.tuning import Tuning
from algorithms.estimation.weights import capped_weights, effective_size, log_sum


class LevelSchedule:
    def __init__(
        self, threshold: float, n_proposals: int, elite_fraction: float, n_normals: int, tuning: Tuning
    ) -> None:
        self.threshold = threshold
        self.elite_fraction = elite_fraction
        self._tuning = tuning
        # A subspace has an entry to learn for each normal. On too few episodes it settles on one mode and drops
        # the rest unseen, so no hurry lowers this demand: better a level that falls short, and says so.
        self._least_size = min(n_normals, tuning.max_least_size) if tuning.is_wide(n_normals) else 0.0
        self.levels = np.full(n_proposals, -np.inf)
        self.stalled = 0
        # Each level passed, with the log-probabilities of reaching it and of exceeding it.
        self.ladder = np.empty((0, 3))

    @property
    def level(self) -> float:
        return float(self.levels.max())

    def follow_weight(self, record: Record, progress: float) -> None:
        """Rise to the highest level that keeps a set share of the probability, so that every mode sets the pace."""
        if self.level >= self.threshold:
            return
        tuning = self._tuning
        window = record.batches[-min(tuning.level_window + self.stalled, tuning.max_level_window) :]
        scores = np.concatenate([batch.scores for batch in window])
        log_weights = np.concatenate([batch.log_weights for batch in window])
        hurry = max(np.interp(progress, tuning.hurry_between, (0, 1)), min(1.0, self.stalled / tuning.patience))

        def eased(ends: tuple[float, float]) -> float:
            return float(np.interp(hurry, (0, 1), ends))

        kept = eased(tuning.kept_weight)
        min_size = max(eased(tuning.size_to_rise), self._least_size)
        top_share = eased(tuning.elite_fraction_factor) * self.elite_fraction
        ceiling = np.quantile(window[-1].scores, 1 - top_share, method="lower")
        elite = scores > self.level
        rung = _highest_rung(scores[elite], log_weights[elite], self.threshold, ceiling, kept, min_size)
        if rung is None and self.stalled:
            rung = _plateau(scores[elite], log_weights[elite], self.threshold, kept, min_size)
        if rung is None:
            self.stalled += 1
            return
        self.add_rung(rung, scores, log_weights)
        # With no score seen between the rung and the threshold, as on a grid, the two are the same event.
        self.levels[:] = rung if ((scores > rung) & (scores <= self.threshold)).any() else self.threshold
        self.stalled = 0

    def is_brisk(self, record: Record) -> bool:
        """Whether the level is still climbing, and the last batch left plenty to learn from above it."""
        if not (record.batches and -np.inf < self.level < self.threshold) or self.stalled:
            return False
        batch = record.batches[-1]
        n_effective = effective_size(batch.log_weights[batch.scores > self.level])
        return n_effective >= self._tuning.brisk_share * len(batch.scores)

    def add_rung(self, level: float, scores: np.ndarray, log_weights: np.ndarray) -> None:
        tails = [log_sum(log_weights[part]) - np.log(len(scores)) for part in (scores >= level, scores > level)]
        if np.isfinite(tails).all():
            self.ladder = np.vstack([self.ladder[self.ladder[:, 0] < level], [level, *tails]])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"levels": self.levels, "stalled": np.array(self.stalled), "ladder": self.ladder}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.levels = arrays["levels"]
        self.stalled = int(arrays["stalled"])
        self.ladder = arrays["ladder"]


def _highest_rung(
    scores: np.ndarray, log_weights: np.ndarray, threshold: float, ceiling: float, kept: float, min_size: float
) -> float | None:
    """The highest score up to `ceiling` that `kept` of the weight reaches, with `min_size` effective episodes above.

    Ties are passed whole, and the lowest score is always a candidate; else a coarse score would never rise.
    """
    if not len(scores):
        return None
    values, groups = np.unique(scores, return_inverse=True)
    weights = capped_weights(log_weights)
    # Sums over the episodes that reach each value. The sums over those above it are the next entries.
    reaching = _sums_from_the_top(groups, weights)
    squares = _sums_from_the_top(groups, weights**2)
    enough = (reaching**2 >= min_size * squares) & (squares > 0)
    if values[0] > threshold:
        return threshold if enough[0] else None
    candidates = values[:-1]
    low_enough = candidates <= min(threshold, max(ceiling, values[0]))
    allowed = low_enough & (reaching[:-1] >= kept) & enough[1:]
    return float(candidates[allowed].max()) if allowed.any() else None


def _sums_from_the_top(groups: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.bincount(groups, terms)[::-1].cumsum()[::-1]


def _plateau(
    scores: np.ndarray, log_weights: np.ndarray, threshold: float, kept: float, min_count: float
) -> float | None:
    """A score that nearly all the weight is tied at, once enough episodes have passed it, whatever their weights.

    Only scouts get past such a score, and their weights are too uneven ever to make an effective sample.
    Training on them evens the weights out.
    """
    if not len(scores):
        return None
    lowest = float(scores.min())
    above = scores > min(lowest, threshold)
    stuck = lowest > threshold or capped_weights(log_weights)[above].sum() < kept
    return min(lowest, threshold) if stuck and above.sum() >= min_count else None
