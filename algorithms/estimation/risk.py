"""The tail of the score, from the episodes of the same run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from algorithms.estimation.estimator import weighted_interval
from algorithms.estimation.record import Record
from algorithms.estimation.weights import Mean
from rare_gym.common.validation import count, fraction

MIN_TAIL_SIZE = 30.0  # effective episodes above a score, for a band that means something
BATCHES_NEAR_A_LEVEL = 4  # the fewest that tell of a score below the threshold
TAIL_BATCH_DIVISOR = 3  # otherwise the last third, whose levels lie nearest
LEVEL_RATIO = 0.3  # of the probability above one level, what training leaves above the next


@dataclass(frozen=True, eq=False)
class ExceedanceCurve:
    """P(return > x) at each of `scores`, with a pointwise band. NaN where the samples give no support."""

    scores: np.ndarray
    probability: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Tail:
    def __init__(self, record: Record) -> None:
        self._record = record

    @cached_property
    def _scores(self) -> np.ndarray:
        """Each one seen, in order."""
        return np.unique(np.concatenate([batch.scores for batch in self._record.batches]))

    def _coefficients(self, score: float) -> np.ndarray:
        return self._record.joined(lambda part: self._coefficients_in(part, score))

    @staticmethod
    def _coefficients_in(record: Record, score: float) -> np.ndarray:
        """A proposal trained for a level leaves out what lies below it, so only batches with a level up to
        `score` can tell of it; and the last of those tell best."""
        if record.is_nominal.all() or (score >= record.threshold and record.arrived.any()):
            return record.coefficients()
        eligible = np.flatnonzero(np.maximum.accumulate(record.levels) <= score)
        coefficients = np.zeros(len(record.batches))
        n_used = max(BATCHES_NEAR_A_LEVEL, len(eligible) // TAIL_BATCH_DIVISOR)
        used = eligible[-n_used:]
        coefficients[used] = 1.0
        if len(used) and record.mean_above(score, coefficients).effective_size < MIN_TAIL_SIZE:
            # The heavy weights of the lower levels drown the rest. Each level is that much rarer than the one before.
            rungs = np.unique(record.levels[used], return_inverse=True)[1]
            coefficients[used] = LEVEL_RATIO ** (rungs.max() - rungs)
        return coefficients

    def above(self, score: float) -> Mean | None:
        mean = self._record.mean_above(score, self._coefficients(score))
        return mean if mean.effective_size >= MIN_TAIL_SIZE else None

    def _supported_range(self) -> tuple[float, float]:
        scores = self._scores[np.isfinite(self._scores)]
        # From the top down, ever more coarsely, until enough episodes lie above.
        ranks = np.unique(np.geomspace(1, max(len(scores), 1), 60).astype(int))[: len(scores)]
        high = next((float(score) for score in scores[-ranks] if self.above(score)), None)
        if high is None:
            raise ValueError("Too few different scores to tell their tail. Run more episodes.")
        levels = self._record.levels
        return float(max(scores[0], levels.min())), high

    def curve(self, scores: np.ndarray | None, n_points: int, confidence: float) -> ExceedanceCurve:
        fraction("confidence", confidence)
        grid = np.linspace(*self._supported_range(), count("n_points", n_points, 2)) if scores is None else scores
        grid = np.atleast_1d(np.asarray(grid, dtype=np.float64))
        rows = np.full((len(grid), 3), np.nan)
        decided = self._record.decided() if self._record.n_undecided else None
        for index, score in enumerate(grid):
            if mean := self.above(score):
                rows[index] = min(mean.value, 1.0), *weighted_interval(mean, confidence)
                if decided is not None:
                    known = decided.mean_above(score, self._coefficients(score))
                    rows[index, 1] = min(
                        rows[index, 1], weighted_interval(known, confidence)[0] if known.value else 0.0
                    )
        # Neighbouring points may rest on different batches. Raising, never lowering, makes the curve fall.
        descending = np.argsort(-grid)
        supported = ~np.isnan(rows)
        rows[descending, 0::2] = np.fmax.accumulate(rows[descending, 0::2])
        rows[~supported] = np.nan
        shown = supported[:, 0] if scores is None else slice(None)
        return ExceedanceCurve(grid[shown], *rows[shown].T)

    def value_at_risk(self, tail_probability: float) -> float:
        fraction("tail_probability", tail_probability)
        curve = self.curve(None, 60, 0.95)
        reached = np.flatnonzero(curve.probability <= tail_probability)
        if not len(reached) or (reached[0] == 0 and np.isfinite(self._record.levels.min())):
            raise ValueError(
                f"The samples support tails from {curve.probability[-1]:.3g} to {curve.probability[0]:.3g}, "
                f"not {tail_probability:g}. To see further out, run with a higher threshold."
            )
        low = curve.scores[max(reached[0] - 1, 0)]
        high = curve.scores[reached[0]]
        # The smallest score seen at which the tail has fallen far enough.
        candidates = self._scores[(self._scores >= low) & (self._scores <= high)]
        first = 0
        last = len(candidates)
        while first < last:
            middle = (first + last) // 2
            mean = self._record.mean_above(candidates[middle], self._coefficients(candidates[middle]))
            first, last = (first, middle) if mean.value <= tail_probability else (middle + 1, last)
        if first == len(candidates):
            return float(high)
        if not self.above(candidates[first]):
            raise ValueError(f"Too few episodes lie near the tail probability {tail_probability:g}. Run more episodes.")
        return float(candidates[first])

    def conditional_value_at_risk(self, tail_probability: float) -> float:
        """VaR + E[score - VaR | score > VaR] P(score > VaR) / tail, which holds for scores with ties too."""
        boundary = self.value_at_risk(tail_probability)
        coefficients = self._coefficients(boundary)
        scores, log_weights, log_coefficients = self._record.terms_above(boundary, coefficients)
        masses = np.exp(log_weights + log_coefficients) / (coefficients @ self._record.sizes)
        return float(boundary + masses @ (scores - boundary) / max(tail_probability, masses.sum()))
