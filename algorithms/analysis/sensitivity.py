"""Derivatives of log P, by the score-function identity: d log P = E[d log p(episode) | failure]."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from algorithms.estimation.record import Record

MAX_STRETCHES = 64
MAX_PERIODS = 128
SPREAD = 1  # among the two derivatives


@dataclass(frozen=True)
class Sensitivity:
    """How the failure probability P changes with one coordinate of the disturbance, changed at every step.

    :ivar shift: d log P by a move of the coordinate's standard normal. For a discrete one, by the log-odds of each of
        its values against the one before.
    :ivar spread: d log P by the log of that normal's scale, so 20 means that 1% less noise gives about 20% fewer
        failures. For a discrete one, by the log of the chance that it takes any value but its likeliest.
    :ivar shift_error: the standard error of `shift`.
    :ivar spread_error: the standard error of `spread`.
    """

    name: str
    shift: float
    spread: float
    shift_error: float
    spread_error: float

    def __str__(self) -> str:
        shift = with_error(self.shift, self.shift_error)
        return f"{self.name}: spread {with_error(self.spread, self.spread_error)}, shift {shift}"


def ranked(entries: Sequence[Sensitivity]) -> list[int]:
    """Their indices, by the size of the spread. Unknown ones come last."""
    return np.argsort([-abs(entry.spread) for entry in entries], kind="stable").tolist()


def with_error(value: float, error: float) -> str:
    """To the error's second digit."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return "unknown"
    digits = max(0, 1 - math.floor(math.log10(error))) if error else 2
    return f"{value:.{digits}f} ± {error:.{digits}f}"


class _Stretch(NamedTuple):
    """Sums over the failures of some batches in a row. Their weights w are divided by exp(log_scale)."""

    first: int
    end: int
    log_scale: float
    weights: np.ndarray  # w and w²
    terms: np.ndarray  # w d, w² d and w² d², for each episode's derivatives d: (3, 2, coordinates)

    def rescaled(self, log_scale: float) -> tuple[np.ndarray, np.ndarray]:
        factor = math.exp(self.log_scale - log_scale)
        return self.weights * factor ** np.array([1, 2]), self.terms * factor ** np.array([1, 2, 2])[:, None, None]


def _joined(stretches: Sequence[_Stretch]) -> _Stretch:
    log_scale = max(stretch.log_scale for stretch in stretches)
    weights, terms = (
        np.sum(parts, axis=0) for parts in zip(*(one.rescaled(log_scale) for one in stretches), strict=True)
    )
    return _Stretch(stretches[0].first, stretches[-1].end, log_scale, weights, terms)


def _coarser(by_period: np.ndarray) -> np.ndarray:
    return np.vstack([by_period[::2] + by_period[1::2], np.zeros_like(by_period[::2])])


class Timeline(NamedTuple):
    """Where in an episode each coordinate's spread comes from."""

    edges: np.ndarray  # of the periods, in steps
    spreads: np.ndarray  # for each step of a period: (periods, coordinates)


class SensitivitySums:
    """What the failures say, in a size that does not grow with the run.

    How much a batch counts changes as the run goes on, so the sums are kept apart, and only short stretches are joined.
    """

    def __init__(self) -> None:
        self._stretches: list[_Stretch] = []
        self._period = 1  # steps
        self._longest = 0
        self._log_mass = -math.inf
        self._by_period = np.zeros((MAX_PERIODS, 0))

    def add(self, record: Record, failed: np.ndarray, lengths: np.ndarray, derivatives: np.ndarray) -> None:
        """Some failures of the last batch, with the derivatives of each step's log-probability."""
        log_weights = record.batches[-1].log_weights[failed]
        if (log_scale := float(log_weights.max())) == -math.inf:
            return
        weights = np.exp(log_weights - log_scale)
        totals = np.add.reduceat(derivatives, lengths.cumsum() - lengths)
        pairs = (weights, totals), (weights**2, totals), (weights**2, totals**2)
        terms = np.array([np.tensordot(factors, values, 1) for factors, values in pairs])
        end = len(record.batches)
        self._append(_Stretch(end - 1, end, log_scale, np.array([weights.sum(), weights @ weights]), terms))
        shares = np.repeat(weights / weights.sum(), lengths)
        log_mass = log_scale + math.log(weights.sum() * record.standing())
        self._add_steps(lengths, shares[:, None] * derivatives[:, SPREAD], log_mass)

    def _append(self, stretch: _Stretch) -> None:
        stretches = [*self._stretches, stretch]
        if len(stretches) > MAX_STRETCHES:
            shortest = int(np.argmin([later.end - earlier.first for earlier, later in pairwise(stretches)]))
            stretches[shortest : shortest + 2] = [_joined(stretches[shortest : shortest + 2])]
        self._stretches = stretches

    def _add_steps(self, lengths: np.ndarray, spreads: np.ndarray, log_mass: float) -> None:
        earlier = self._by_period if self._longest else np.zeros((MAX_PERIODS, spreads.shape[1]))
        self._longest = max(self._longest, int(lengths.max()))
        while self._longest > MAX_PERIODS * self._period:
            earlier, self._period = _coarser(earlier), 2 * self._period
        own = np.zeros_like(earlier)
        steps = np.arange(len(spreads)) - np.repeat(lengths.cumsum() - lengths, lengths)
        np.add.at(own, steps // self._period, spreads)
        self._log_mass = float(np.logaddexp(self._log_mass, log_mass))
        self._by_period = earlier + math.exp(log_mass - self._log_mass) * (own - earlier)

    @classmethod
    def merged(
        cls, all_sums: Sequence["SensitivitySums"], firsts: Sequence[int], masses: np.ndarray
    ) -> "SensitivitySums":
        """With the numbers of their first batches in the merged record, and their parts of its mean."""
        whole = cls()
        used = [
            (sums, first, mass) for sums, first, mass in zip(all_sums, firsts, masses, strict=True) if sums._longest
        ]
        if not (total := sum(mass for *_, mass in used)):
            return whole
        whole._period, whole._longest = (max(getattr(one[0], name) for one in used) for name in ("_period", "_longest"))
        whole._by_period, whole._log_mass = np.zeros_like(used[0][0]._by_period), math.log(total)
        for sums, first, mass in used:
            whole._stretches += [one._replace(first=one.first + first, end=one.end + first) for one in sums._stretches]
            by_period = sums._by_period
            for _ in range(round(math.log2(whole._period / sums._period))):
                by_period = _coarser(by_period)
            whole._by_period += mass / total * by_period
        return whole

    def entries(self, record: Record, names: Sequence[str]) -> list[Sensitivity]:
        """Empty where no failure counts. The errors are those of a ratio of two sums."""
        coefficients = record.coefficients()
        counted = [
            stretch._replace(log_scale=stretch.log_scale + math.log(coefficient))
            for stretch in self._stretches
            if (coefficient := coefficients[stretch.first : stretch.end].mean()) > 0
        ]
        if not counted:
            return []
        _, _, _, (total, squares), (firsts, crossed, seconds) = _joined(counted)
        values = firsts / total
        variances = np.maximum(seconds - 2 * values * crossed + values**2 * squares, 0.0) / total**2
        size = total**2 / squares
        # The last term is one more episode's, for a rare value that none has shown.
        errors = np.sqrt(variances * size / (size - 1) + size**-2) if size > 1 else np.full(values.shape, np.inf)
        return [
            Sensitivity(name, *row) for name, row in zip(names, np.vstack([values, errors]).T.tolist(), strict=True)
        ]

    def timeline(self) -> Timeline:
        edges = np.append(np.arange(0, self._longest, self._period), self._longest)
        return Timeline(edges, self._by_period[: len(edges) - 1] / np.diff(edges)[:, None])

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: np.array([getattr(one, name) for one in self._stretches]) for name in _Stretch._fields}
        return arrays | {"by_period": self._by_period, "clock": np.array([self._period, self._longest, self._log_mass])}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self._stretches = [_Stretch(*row) for row in zip(*(arrays[name] for name in _Stretch._fields), strict=True)]
        self._by_period = arrays["by_period"]
        period, longest, self._log_mass = arrays["clock"].tolist()
        self._period, self._longest = int(period), int(longest)
        if len(self._by_period) != MAX_PERIODS or not 0 <= self._longest <= MAX_PERIODS * self._period:
            raise ValueError("the sensitivities' periods do not cover their steps")
