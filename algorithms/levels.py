"""The level: a stand-in for the threshold that rises as the proposal learns. Episodes above it are the elites."""

import numpy as np

from algorithms.estimation.record import Record
from algorithms.estimation.weights import capped_weights, log_sum
from algorithms.proposals.tilt import MAX_FULL_RANK

WINDOW = 3  # batches
MAX_WINDOW = 40
# Each pair runs from unhurried to as fast as is still worth trying.
KEPT_WEIGHT = (0.3, 0.1)
SIZE_TO_RISE = (30.0, 8.0)  # effective episodes above the new level
ELITE_FRACTION_FACTOR = (1.0, 0.1)
HURRY_BETWEEN = (0.2, 0.6)  # shares of the budget
MAX_LEAST_SIZE = 100.0
PATIENCE = 8  # batches without a rise


class LevelSchedule:
    def __init__(self, threshold: float, n_proposals: int, elite_fraction: float, n_normals: int = 0) -> None:
        self.threshold, self.elite_fraction = threshold, elite_fraction
        # A subspace has an entry to learn for each normal. On too few episodes it settles on one mode and drops
        # the rest unseen, so no hurry lowers this demand: better a level that falls short, and says so.
        self._least_size = min(n_normals, MAX_LEAST_SIZE) if n_normals > MAX_FULL_RANK else 0.0
        self.levels = np.full(n_proposals, -np.inf)
        self.stalled = 0
        # Each level passed, with the log-probabilities of reaching it and of exceeding it.
        self.ladder = np.empty((0, 3))

    @property
    def level(self) -> float:
        return float(self.levels.max())

    def follow_quantile(self, record: Record, owners: np.ndarray) -> None:
        """The paper's rule: for each proposal, the plain quantile of its own episodes in the last batch."""
        scores, log_weights = record.batches[-1][:2]
        for member in range(len(self.levels)):
            own = scores[owners == member] if (owners == member).any() else scores
            self.levels[member] = min(self.threshold, np.quantile(own, 1 - self.elite_fraction, method="lower"))
        self._add_rung(self.level, scores, log_weights)

    def follow_weight(self, record: Record, progress: float) -> None:
        """Rise to the highest level that keeps a set share of the probability, so that every mode sets the pace."""
        if self.level >= self.threshold:
            return
        window = record.batches[-min(WINDOW + self.stalled, MAX_WINDOW) :]
        scores, log_weights = (np.concatenate([batch[field] for batch in window]) for field in (0, 1))
        hurry = max(np.interp(progress, HURRY_BETWEEN, (0, 1)), min(1.0, self.stalled / PATIENCE))
        kept, min_size, factor = (
            float(np.interp(hurry, (0, 1), ends)) for ends in (KEPT_WEIGHT, SIZE_TO_RISE, ELITE_FRACTION_FACTOR)
        )
        min_size = max(min_size, self._least_size)
        ceiling = np.quantile(window[-1].scores, 1 - factor * self.elite_fraction, method="lower")
        elite = scores > self.level
        rung = _highest_rung(scores[elite], log_weights[elite], self.threshold, ceiling, kept, min_size)
        if rung is None and self.stalled:
            rung = _plateau(scores[elite], log_weights[elite], self.threshold, kept, min_size)
        if rung is None:
            self.stalled += 1
            return
        self._add_rung(rung, scores, log_weights)
        # With no score seen between the rung and the threshold, as on a grid, the two are the same event.
        self.levels[:] = rung if ((scores > rung) & (scores <= self.threshold)).any() else self.threshold
        self.stalled = 0

    def _add_rung(self, level: float, scores: np.ndarray, log_weights: np.ndarray) -> None:
        tails = [log_sum(log_weights[part]) - np.log(len(scores)) for part in (scores >= level, scores > level)]
        if np.isfinite(tails).all():
            self.ladder = np.vstack([self.ladder[self.ladder[:, 0] < level], [level, *tails]])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"levels": self.levels, "stalled": np.array(self.stalled), "ladder": self.ladder}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.levels, self.stalled, self.ladder = arrays["levels"], int(arrays["stalled"]), arrays["ladder"]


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
    reaching, squares = (np.bincount(groups, weights**power)[::-1].cumsum()[::-1] for power in (1, 2))
    if values[0] > threshold:
        return threshold if reaching[0] ** 2 >= min_size * squares[0] else None
    enough_above = (reaching[1:] ** 2 >= min_size * squares[1:]) & (squares[1:] > 0)
    allowed = enough_above & (reaching[:-1] >= kept) & (values[:-1] <= min(threshold, max(ceiling, values[0])))
    return float(values[:-1][allowed].max()) if allowed.any() else None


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
