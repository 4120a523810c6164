"""Every episode's score and weight, and which of them an estimate counts."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from algorithms.estimation import doubts
from algorithms.estimation.control import Control, Pairs
from algorithms.estimation.doubts import Doubt
from algorithms.estimation.tuning import Tuning
from algorithms.estimation.weights import Mean, Moments, moments_above, pooled_mean

NONE_UNDECIDED = np.empty(0, dtype=np.intp)
SUMMARY = np.dtype([("moments", float, len(Moments._fields)), ("n_steps", float), ("level", float), ("nominal", bool)])


class Batch(NamedTuple):
    scores: np.ndarray
    log_weights: np.ndarray
    n_steps: int
    level: float  # what its proposal had been trained for
    nominal: bool  # drawn from the nominal itself
    undecided: np.ndarray = NONE_UNDECIDED  # indices of the episodes that crashed; their scores are infinite
    control: Control | None = None  # in all the batches of a run with a surrogate
    surrogate_warning: str = ""  # the first of its round's, which a later fit cannot mend


class Terms(NamedTuple):
    """Of each counted episode above some level."""

    scores: np.ndarray
    log_weights: np.ndarray
    log_coefficients: np.ndarray


class Findings(NamedTuple):
    """What training has to say of an estimate. None leaves a figure as it is."""

    doubts: tuple[Doubt, ...] = ()
    unfound_probability: float | None = None
    gain_from_starts: float | None = None


class Record:
    def __init__(self, threshold: float, equal_weighting: bool, tuning: Tuning) -> None:
        self.threshold = threshold
        self.equal_weighting = equal_weighting
        self.tuning = tuning
        self.problem_changed = False  # while these episodes were simulated
        self.unfound_probability = 0.0  # a table's guess at what lies on routes that it has not found yet
        self.gain_from_starts = 1.0  # the factor that a start which is not chosen puts on the second moment
        self.doubts: tuple[Doubt, ...] = ()
        self.notes: tuple[str, ...] = ()  # signs that the problem is not the one that was meant
        self.n_owed = 0  # episodes of a batch that was begun and not finished; the next batch must be that one
        self.luck = ""  # how much the worst episodes owe to the simulator's own randomness, if much
        self.next_look = 0  # at that luck, in episodes
        self.n_uncounted = self.n_uncounted_steps = 0  # simulated too, but not drawn from a mixture
        self.could_use_surrogate = False  # its algorithm takes one, and was given none
        self.n_surrogate_episodes = 0
        self.surrogate_warnings: tuple[str, ...] = ()  # of its latest fit, and of the proposal that was trained on it
        self.batches: list[Batch] = []
        self._summaries = np.empty(0, SUMMARY)

    def add(self, *batches: Batch) -> None:
        summaries = np.array([self._summary(batch) for batch in batches], SUMMARY)
        grown = [*self.batches, *batches], np.concatenate([self._summaries, summaries])
        # One statement, so that Ctrl-C leaves all as they were, or all changed.
        (self.batches, self._summaries), self.n_owed = grown, 0

    def doubt(self, *new: Doubt) -> None:
        """Of two with the same words, the later terms count."""
        self.doubts = tuple({doubt.warning: doubt for doubt in (*self.doubts, *new)}.values())

    def take(self, findings: Findings | None) -> None:
        if findings is None:
            return
        self.doubt(*findings.doubts)
        if findings.unfound_probability is not None:
            self.unfound_probability = findings.unfound_probability
        if findings.gain_from_starts is not None:
            self.gain_from_starts = findings.gain_from_starts

    def _summary(self, batch: Batch) -> tuple[np.ndarray, int, float, bool]:
        return moments_above(self.threshold, batch.scores, batch.log_weights), batch.n_steps, batch.level, batch.nominal

    @property
    def parts(self) -> list["Record"]:
        """The runs that it was merged from, or itself."""
        return [self]

    def joined(self, coefficients_of: Callable[["Record"], np.ndarray]) -> np.ndarray:
        """Coefficients of all its batches, from those of each part."""
        return coefficients_of(self)

    def first(self, n_batches: int) -> "Record":
        """The record as it stood earlier."""
        earlier = copy.copy(self)
        earlier.batches = self.batches[:n_batches]
        earlier._summaries = self._summaries[:n_batches].copy()
        return earlier

    def decided(self) -> "Record":
        """The record with every undecided episode taken as safe."""
        other = self.first(len(self.batches))
        for index, batch in enumerate(self.batches):
            if len(batch.undecided):
                scores = batch.scores.copy()
                scores[batch.undecided] = -np.inf
                other.batches[index] = batch._replace(scores=scores, undecided=NONE_UNDECIDED)
                other._summaries[index] = self._summary(other.batches[index])
        return other

    @property
    def moments(self) -> np.ndarray:
        """A row of `Moments` for each batch."""
        return self._summaries["moments"]

    @property
    def sizes(self) -> np.ndarray:
        return Moments(*self.moments.T).n_episodes

    @property
    def failure_counts(self) -> np.ndarray:
        return Moments(*self.moments.T).n_failures

    @property
    def levels(self) -> np.ndarray:
        return self._summaries["level"]

    @property
    def is_nominal(self) -> np.ndarray:
        return self._summaries["nominal"]

    @property
    def n_episodes(self) -> int:
        return int(self.sizes.sum())

    @property
    def n_spent(self) -> int:
        """The episodes that the run has cost."""
        return self.n_episodes + self.n_uncounted

    @property
    def n_failures(self) -> int:
        return int(self.failure_counts.sum())

    @property
    def n_undecided(self) -> int:
        return sum(len(batch.undecided) for batch in self.batches)

    @property
    def n_steps(self) -> int:
        return int(self._summaries["n_steps"].sum()) + self.n_uncounted_steps

    @property
    def is_controlled(self) -> bool:
        return bool(self.batches) and self.batches[0].control is not None

    def pairs(self) -> Pairs:
        return Pairs.of(self.threshold, [(*one[:2], one.control) for one in self.batches if one.control is not None])

    @property
    def arrived(self) -> np.ndarray:
        """Which batches came after the level had reached the threshold."""
        return np.logical_or.accumulate(self.levels >= self.threshold)

    def coefficients(self) -> np.ndarray:
        """How much an episode of each batch counts. No batch's own outcome has a say, which would bias the mean.

        Nothing counts until the level has arrived and a share of the episodes since have gone. Then the
        coefficient grows as the square root of the episodes since, because the proposal keeps improving.
        """
        if self.equal_weighting or self.is_nominal.all() or self.is_controlled:
            return np.ones(len(self.batches))
        tuning = self.tuning
        sizes = self.sizes
        arrived = self.arrived
        ends = sizes.cumsum()
        climb = sizes[~arrived].sum() if arrived.any() else ends[-1] / 2
        shortest, longest = np.array([tuning.least_settling_share, tuning.settling_share]) * (ends[-1] - climb)
        start = climb + np.clip(max(tuning.settling_climbs * climb, tuning.settling_episodes), shortest, longest)
        middles = ends - sizes / 2
        episodes_since = np.maximum(0.0, middles - start)
        episodes_since[-1] += 1  # so that the last batch always counts
        return np.sqrt(episodes_since)

    def standing(self) -> float:
        """How much the last batch counts in a sum that cannot be weighed again: later ones more, the climb hardly."""
        return 1.0 if self.is_nominal.all() else max(float(self.sizes[self.arrived].sum()), 1e-3)

    def mean(self) -> Mean:
        return self.pairs().mean() if self.is_controlled else self.plain_mean()

    def plain_mean(self) -> Mean:
        """From the real episodes' weights alone."""
        return pooled_mean(self.moments, self.coefficients())

    def mean_above(self, level: float, coefficients: np.ndarray) -> Mean:
        """P(score > level) from the batches with a coefficient above zero."""
        used = np.flatnonzero(coefficients)
        rows = [moments_above(level, self.batches[index].scores, self.batches[index].log_weights) for index in used]
        return pooled_mean(np.reshape(rows, (-1, len(Moments._fields))), coefficients[used])

    def terms_above(self, level: float, coefficients: np.ndarray) -> Terms:
        parts = [Terms(np.empty(0), np.empty(0), np.empty(0))]
        for index in np.flatnonzero(coefficients):
            batch = self.batches[index]
            above = batch.scores > level
            log_coefficients = np.full(above.sum(), np.log(coefficients[index]))
            parts.append(Terms(batch.scores[above], batch.log_weights[above], log_coefficients))
        return Terms(*map(np.concatenate, zip(*parts, strict=True)))

    def to_arrays(self) -> dict[str, np.ndarray]:
        firsts = (self.sizes.cumsum() - self.sizes).astype(np.intp)
        undecided = [first + batch.undecided for first, batch in zip(firsts, self.batches, strict=True)]
        controls = [np.array(batch.control) for batch in self.batches if batch.control is not None]
        return {
            "controls": np.hstack([np.empty((len(Control._fields), 0)), *controls]),
            "could_use_surrogate": np.array(self.could_use_surrogate),
            "n_surrogate_episodes": np.array(self.n_surrogate_episodes),
            "surrogate_warnings": np.array(self.surrogate_warnings, dtype=str),
            "round_warnings": np.array([one.surrogate_warning for one in self.batches if one.control], dtype=str),
            "scores": np.concatenate([np.empty(0), *(batch.scores for batch in self.batches)]),
            "log_weights": np.concatenate([np.empty(0), *(batch.log_weights for batch in self.batches)]),
            "batches": np.column_stack([self.sizes, self._summaries["n_steps"], self.levels, self.is_nominal]),
            "undecided": np.concatenate([NONE_UNDECIDED, *undecided]),
            "problem_changed": np.array(self.problem_changed),
            "unfound_probability": np.array(self.unfound_probability),
            "gain_from_starts": np.array(self.gain_from_starts),
            "n_owed": np.array(self.n_owed),
            "uncounted": np.array([self.n_uncounted, self.n_uncounted_steps, self.next_look]),
            "luck": np.array(self.luck),
            "notes": np.array(self.notes, dtype=str),
        } | doubts.to_arrays(self.doubts)

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        scores = arrays["scores"]
        log_weights = arrays["log_weights"]
        sizes = arrays["batches"][:, 0]
        if not (scores.shape == log_weights.shape == (sizes.sum(),) and (sizes >= 1).all()):
            raise ValueError("the record's batches do not add up to its episodes")
        if np.isnan(scores).any() or not (log_weights < np.inf).all():
            raise ValueError("the record holds a score or a weight that is no number")
        controls = arrays.get("controls", np.empty(0))
        if controls.size and (controls.shape != (len(Control._fields), len(scores)) or np.isnan(controls).any()):
            raise ValueError("the surrogate's twins do not match the record's episodes")
        is_undecided = np.zeros(len(scores), dtype=bool)
        is_undecided[arrays["undecided"]] = True
        batches, warned = [], iter(arrays.get("round_warnings", ()))
        for end, (size, n_steps, level, nominal) in zip(sizes.cumsum(), arrays["batches"], strict=True):
            rows = slice(int(end - size), int(end))
            undecided = np.flatnonzero(is_undecided[rows])
            batch = Batch(scores[rows], log_weights[rows], int(n_steps), level, bool(nominal), undecided)
            if controls.size:
                batch = batch._replace(control=Control(*controls[:, rows]), surrogate_warning=str(next(warned, "")))
            batches.append(batch)
        self.add(*batches)
        self.problem_changed = bool(arrays["problem_changed"])
        self.unfound_probability = float(arrays["unfound_probability"])
        self.gain_from_starts = float(arrays["gain_from_starts"])
        self.n_owed = int(arrays["n_owed"])
        self.n_uncounted, self.n_uncounted_steps, self.next_look = map(int, arrays["uncounted"])
        self.could_use_surrogate = bool(arrays.get("could_use_surrogate", False))
        self.n_surrogate_episodes = int(arrays.get("n_surrogate_episodes", 0))
        self.surrogate_warnings = tuple(map(str, arrays.get("surrogate_warnings", ())))
        self.luck = str(arrays["luck"])
        self.notes = tuple(map(str, arrays["notes"]))
        self.doubts = doubts.from_arrays(arrays)
