"""The level: a stand-in for the threshold that rises as the proposal learns. Episodes above it are the elites."""

import numpy as np

from algorithms.estimation.weights import capped_weights, effective_size, log_sum
from algorithms.training.record import TrainingRecord
from algorithms.training.settings import is_wide

BRISK_SHARE = 0.12  # of a batch, as effective episodes above the new level; then a smaller one climbs as far
LEVEL_WINDOW = 3  # batches; one alone is too noisy, and older ones come from poorer proposals
# Each pair runs from unhurried to as fast as is still worth trying.
KEPT_WEIGHT = (0.3, 0.1)  # of the probability above the old level, so every mode keeps up
SIZE_TO_RISE = (30.0, 8.0)  # effective episodes above the new level, enough to learn from
ELITE_FRACTION_FACTOR = (1.0, 0.1)  # a hurried level may pass more of the batch
HURRY_BETWEEN = (0.2, 0.6)  # shares of the budget; a late arrival leaves nothing to count
PATIENCE = 8  # batches without a rise before the level is fully hurried
MAX_LEAST_SIZE = 100.0  # a wide action needs an effective episode a dimension, up to what a batch can give


class LevelSchedule:
    def __init__(self, threshold: float, n_proposals: int, elite_fraction: float, n_normals: int) -> None:
        self.threshold = threshold
        self.elite_fraction = elite_fraction
        # A subspace has an entry to learn for each normal. On too few episodes it settles on one mode and drops
        # the rest unseen, so no hurry lowers this demand: better a level that falls short, and says so.
        self._least_size = min(n_normals, MAX_LEAST_SIZE) if is_wide(n_normals) else 0.0
        self.levels = np.full(n_proposals, -np.inf)
        self.stalled = 0
        # Each level passed, with the log-probabilities of reaching it and of exceeding it.
        self.ladder = np.empty((0, 3))

    @property
    def level(self) -> float:
        return float(self.levels.max())

    def follow_weight(self, record: TrainingRecord, progress: float) -> None:
        """Rise to the highest level that keeps a set share of the probability, so that every mode sets the pace."""
        if self.level >= self.threshold:
            return
        window = record.batches[-(LEVEL_WINDOW + self.stalled) :]
        scores = np.concatenate([batch.scores for batch in window])
        log_weights = np.concatenate([batch.log_weights for batch in window])
        hurry = max(np.interp(progress, HURRY_BETWEEN, (0, 1)), min(1.0, self.stalled / PATIENCE))

        def eased(ends: tuple[float, float]) -> float:
            return float(np.interp(hurry, (0, 1), ends))

        kept = eased(KEPT_WEIGHT)
        min_size = max(eased(SIZE_TO_RISE), self._least_size)
        top_share = eased(ELITE_FRACTION_FACTOR) * self.elite_fraction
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

    def is_brisk(self, record: TrainingRecord) -> bool:
        """Whether the level is still climbing, and the last batch left plenty to learn from above it."""
        if not (record.batches and -np.inf < self.level < self.threshold) or self.stalled:
            return False
        batch = record.batches[-1]
        n_effective = effective_size(batch.log_weights[batch.scores > self.level])
        return n_effective >= BRISK_SHARE * len(batch.scores)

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

    Only defensive episodes get past such a score, and their weights are too uneven ever to make an effective sample.
    Training on them evens the weights out.
    """
    if not len(scores):
        return None
    lowest = float(scores.min())
    above = scores > min(lowest, threshold)
    stuck = lowest > threshold or capped_weights(log_weights)[above].sum() < kept
    return min(lowest, threshold) if stuck and above.sum() >= min_count else None
