"""The records of independent runs as one, and whether they agree."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from algorithms.estimation.record import Record
from algorithms.estimation.weights import Mean

MAX_GAP = 4.0  # standard errors, between one run and the others; chance gives this once in 15,000
LEAST_CHANCE = 1e-4  # of the scatter of all of them
DISAGREE = (
    "The runs disagree beyond their errors: run {} gives {:.3g}, and the others {:.3g}. A way to fail may be lost in "
    "some, so the estimate is probably too low. Take the larger value, compare their failure_modes(), and run longer."
)


class MergedRecord(Record):
    """Each run counts by its share, and within that as it did alone."""

    def __init__(self, parts: Sequence[Record], shares: np.ndarray) -> None:
        super().__init__(parts[0].threshold, False, parts[0].tuning)
        self._parts = list(parts)
        self.shares = shares / shares.sum()
        self.add(*(batch for part in parts for batch in part.batches))
        for name in ("n_uncounted", "n_uncounted_steps", "n_surrogate_episodes"):
            setattr(self, name, sum(getattr(part, name) for part in parts))
        self.notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        self.luck = next((part.luck for part in parts if part.luck), "")

    @property
    def parts(self) -> list[Record]:
        return self._parts

    def decided(self) -> "MergedRecord":
        return MergedRecord([part.decided() for part in self.parts], self.shares)

    @property
    def is_controlled(self) -> bool:
        return any(part.is_controlled for part in self.parts)

    @property
    def arrived(self) -> np.ndarray:
        return np.concatenate([part.arrived for part in self.parts])

    def coefficients(self) -> np.ndarray:
        return self.joined(Record.coefficients)

    def joined(self, coefficients_of: Callable[[Record], np.ndarray]) -> np.ndarray:
        if self.is_nominal.all():  # a plain count
            return np.ones(len(self.batches))
        own = zip(self.shares, map(coefficients_of, self.parts), self.parts, strict=True)
        return np.concatenate([share * one / (one @ part.sizes or 1.0) for share, one, part in own])

    def mean(self) -> Mean:
        if not self.is_controlled:
            return self.plain_mean()
        value, error = _weighted(self.shares, *np.array([part.mean() for part in self.parts]).T[:2])
        return self.plain_mean()._replace(value=value, standard_error=error)

    def disagreement(self) -> str | None:
        if len(self.parts) < 2 or not (whole := self.mean().value):
            return None
        values, errors = np.array([part.mean()[:2] for part in self.parts]).T
        if self.is_nominal.all():  # where a run may well have no failure, and a small count needs one more
            sizes = np.array([part.n_episodes for part in self.parts])
            errors = np.sqrt((whole * max(1 - whole, 0.0) + 1 / sizes) / sizes)
        errors = np.nan_to_num(errors, posinf=0.0).clip(min=1e-6 * whole)
        others = np.array([_weighted(self.shares * ~own, values, errors) for own in np.eye(len(values), dtype=bool)])
        gaps = np.abs(values - others[:, 0]) / np.hypot(errors, others[:, 1])
        scatter = (((values - np.average(values, weights=(whole / errors) ** 2)) / errors) ** 2).sum()
        if gaps.max() <= MAX_GAP and stats.chi2.sf(scatter, len(values) - 1) >= LEAST_CHANCE:
            return None
        worst = int(gaps.argmax())
        return DISAGREE.format(worst + 1, values[worst], others[worst, 0])


def _weighted(shares: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    shares = shares / shares.sum()
    return float(shares @ values), math.hypot(*shares * errors)
