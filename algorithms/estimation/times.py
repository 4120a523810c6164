"""When each episode failed or ended, and the probability of having failed by each step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from algorithms.estimation.record import Record

MAX_HELD = 2**20  # values that are kept of the latest failures
LEAST_SIZE = 10.0  # effective failures, for a point's own band to mean something
NOT_HELD = (
    "The run was saved in an older format, which did not hold the step at which each episode failed. Resume it to get "
    "them from further episodes."
)


class NoFailureStep(ValueError):
    """The problem, or the file, does not tell when its episodes fail."""


@dataclass(frozen=True, eq=False)
class FailureCurve:
    """The probability of having failed by each of `steps`, with a pointwise band."""

    steps: np.ndarray
    probability: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class BatchTimes(NamedTuple):
    ends: np.ndarray  # each episode's step of failure, counted from 1, or else its length
    held: np.ndarray  # (failures, held values), as standard normals of the nominal
    held_names: tuple[str, ...] = ()


class Counted(NamedTuple):
    """The failures that count, and what is needed of the other episodes."""

    steps: np.ndarray
    masses: np.ndarray  # they add up to the probability
    shares: np.ndarray  # a mass is its episode's share of the mean, times its weight
    undecided: np.ndarray
    held: np.ndarray  # of the last of them
    n_episodes: int
    sum_of_squared_shares: float  # over all episodes
    is_nominal: bool
    horizon: int  # the latest end of any episode

    def relative_variance(self, sums: np.ndarray, shared: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """As in `pooled_mean`, from the sums over some failures of mass, of mass times share, and of squared mass."""
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = (squares / sums - 2 * shared) / sums + self.sum_of_squared_shares
            return spread.clip(min=0) * self.n_episodes / np.float64(self.n_episodes - 1)

    def band(self, totals: np.ndarray, confidence: float, extra_variance: float = 0.0) -> np.ndarray:
        """As in `interval_of`, from columns of `terms`, each summed over some failures. NaN where there is none."""
        sums, shared, squares, counts = totals
        tail = (1 - confidence) / 2
        if self.is_nominal:
            n_safe = self.n_episodes - counts
            low = np.where(counts > 0, stats.beta.ppf(tail, counts, n_safe + 1), 0.0)
            return np.array([low, np.where(n_safe > 0, stats.beta.isf(tail, counts + 1, n_safe), 1.0)])
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.sqrt(self.relative_variance(sums, shared, squares) + extra_variance)
            factors = np.exp((stats.t.isf(tail, (sums**2 / squares - 1).clip(min=1)) * errors).clip(max=700))
        return np.array([sums.clip(max=1) / factors, (sums * factors).clip(max=1)])

    @property
    def terms(self) -> np.ndarray:
        return np.array([self.masses, self.masses * self.shares, self.masses**2, np.ones(len(self.masses))])


class FailureTimes:
    """By the number of a batch in the record. Those of an older file have none.

    :ivar unknown: why no step of failure can be told; "" if it can.
    """

    def __init__(self) -> None:
        self.batches: dict[int, BatchTimes] = {}
        self.unknown = ""
        self.held_names: tuple[str, ...] = ()

    def add(self, index: int, times: BatchTimes | str) -> None:
        if isinstance(times, str) or self.unknown:
            self.unknown, self.batches = self.unknown or str(times), {}
            return
        self.batches[index], self.held_names = times, times.held_names
        n_values = 0
        for earlier, (ends, held, _) in reversed(self.batches.items()):
            if n_values > MAX_HELD:
                self.batches[earlier] = BatchTimes(ends, held[:0].copy())
            n_values += held.size

    @classmethod
    def merged(cls, all_times: Sequence["FailureTimes"], firsts: Sequence[int]) -> "FailureTimes":
        """`firsts` are the numbers of their first batches in the merged record."""
        whole = cls()
        for times, first in zip(all_times, firsts, strict=True):
            if times.unknown:
                whole.add(first, times.unknown)
            if sum(one.held.size for one in times.batches.values()) > MAX_HELD:  # only the latest may have any
                whole.batches = {index: BatchTimes(one.ends, one.held[:0]) for index, one in whole.batches.items()}
            for index, one in times.batches.items():
                whole.add(first + index, one._replace(held_names=times.held_names))
        return whole

    def counted(self, record: Record) -> Counted:
        if self.unknown or not self.batches:
            raise NoFailureStep(self.unknown or NOT_HELD)
        coefficients = record.coefficients()
        used = [index for index in self.batches if coefficients[index]]
        if not used:
            raise NoFailureStep(NOT_HELD)
        sizes = record.sizes[used]
        shares = coefficients[used] / (coefficients[used] @ sizes)
        parts = []
        for index, share in zip(used, shares, strict=True):
            batch = record.batches[index]
            failed = np.flatnonzero(batch.scores > record.threshold)
            masses = share * np.exp(batch.log_weights[failed])
            crashed = np.isin(failed, batch.undecided)
            ends, held, _ = self.batches[index]
            parts.append((ends[failed], masses, np.full(len(failed), share), crashed, held))
        steps, masses, of_failures, undecided, held = map(np.concatenate, zip(*parts, strict=True))
        if record.is_controlled and len(masses):  # so that the curve ends at the estimate
            masses *= record.mean().value / masses.sum()
        horizon = max(int(times.ends.max()) for times in self.batches.values())
        totals = int(sizes.sum()), float(shares**2 @ sizes), bool(record.is_nominal.all()), horizon
        return Counted(steps, masses, of_failures, undecided, held, *totals)

    def curve(self, record: Record, confidence: float, highest: float) -> FailureCurve:
        """`highest` is the upper end for the whole episode."""
        counted = self.counted(record)

        def running(terms: np.ndarray) -> np.ndarray:
            return np.array([np.bincount(counted.steps - 1, row, counted.horizon).cumsum() for row in terms])

        totals = running(counted.terms)
        upper = counted.band(totals, confidence)[1]
        lower = np.nan_to_num(counted.band(running(counted.terms * ~counted.undecided), confidence)[0])
        if not counted.is_nominal:
            # Too few failures tell nothing of the heavy ones that were missed. The curve is no higher than it is later.
            n_weak = int(np.append(totals[0] ** 2 > LEAST_SIZE * totals[2], True).argmax())
            upper[:n_weak] = upper[n_weak] if n_weak < len(upper) else highest
        return FailureCurve(np.arange(1, counted.horizon + 1), totals[0].clip(max=1), lower, upper)

    def to_arrays(self) -> dict[str, np.ndarray]:
        times = list(self.batches.values())
        return {
            "batches": np.array([(index, len(one.held)) for index, one in self.batches.items()], int).reshape(-1, 2),
            "ends": np.concatenate([np.empty(0, np.int32), *(one.ends for one in times)]),
            "held": np.concatenate([one.held for one in times]) if times else np.empty((0, 0)),
            "held_names": np.array(self.held_names, dtype=str),
            "unknown": np.array(self.unknown),
        }

    def restore(self, arrays: dict[str, np.ndarray], record: Record) -> None:
        indices, n_held = arrays["batches"].T
        sizes = record.sizes[indices].astype(np.intp)
        ends, held = arrays["ends"], arrays["held"]
        if len(ends) != sizes.sum() or len(held) != n_held.sum() or ends.dtype.kind != "i":
            raise ValueError("the steps of failure do not add up to the record's episodes")
        if not ((ends >= 1) & (ends <= record.n_steps)).all():
            raise ValueError("a step of failure lies outside the run")
        parts = zip(np.split(ends, sizes.cumsum()), np.split(held, n_held.cumsum()), strict=True)
        self.batches = {index: BatchTimes(*part) for index, part in zip(indices.tolist(), parts, strict=False)}
        self.held_names = tuple(map(str, arrays["held_names"]))
        self.unknown = str(arrays["unknown"])
