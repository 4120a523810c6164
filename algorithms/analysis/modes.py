"""Groups failures that look alike. A group is split only where a real gap runs through it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from algorithms.analysis.failures import Failure, Failures

MAX_MODES = 16
MIN_MEMBERS = 10
NEGLIGIBLE = 0.01  # of a typical failure's share
# Distance between two sides' means over twice the larger deviation. Halving a uniform cloud gives 1.7.
MIN_SEPARATION = 3.0
VALLEY_WIDTH = 1.0  # of the larger deviation
VALLEY_SHARE = 0.05  # of the smaller side, that may lie in a valley
MIN_SHARP_MEMBERS = 30  # fewer may be a tail's stragglers
N_PRINCIPAL_AXES = 3
FLAG_BLUR = 0.1
MAX_READING = 1e150


@dataclass(frozen=True, eq=False)
class FailureMode:
    share: float  # of the failure probability
    probability: float
    example: Failure  # the likeliest of its members
    failures: Failures

    def __repr__(self) -> str:
        return f"FailureMode(share={self.share:.3f}, probability={self.probability:.3g}, {len(self.failures)} failures)"


def find_modes(
    failures: Failures, shares: np.ndarray, probability: float, names: Sequence[str] = ()
) -> list[FailureMode]:
    """The largest share first. Observations whose name is empty only restate others, and would split modes further."""
    if not failures:
        return []
    # Defensive components give outlandish failures too, which would make modes of no probability.
    matters = np.flatnonzero(shares >= NEGLIGIBLE * np.quantile(shares, 0.9))
    failures = Failures(failures[index] for index in matters)
    shares = shares[matters] / shares[matters].sum()
    named = slice(None) if all(names) or not any(names) else np.flatnonzero(list(map(bool, names)))
    seen = [replace(failure, observations=failure.observations[:, named]) for failure in failures]
    features = _bounded(np.array([_describe(failure) for failure in seen]))
    extremes = _bounded(np.array([_extremes(failure) for failure in seen]))
    groups = [np.arange(len(failures))]
    splits = [_best_split(features, extremes)]
    while len(groups) < MAX_MODES:
        widest = max(range(len(groups)), key=lambda index: splits[index][0])
        if splits[widest][0] < MIN_SEPARATION:
            break
        group = groups.pop(widest)
        (_, upper) = splits.pop(widest)
        for part in (group[upper], group[~upper]):
            groups.append(part)
            splits.append(_best_split(features[part], extremes[part]))
    modes = []
    for group in groups:
        members = Failures(failures[index] for index in group)
        share = float(shares[group].sum())
        modes.append(FailureMode(share, share * probability, max(members, key=lambda one: one.log_likelihood), members))
    return sorted(modes, key=lambda mode: -mode.share)


def _extremes(failure: Failure) -> np.ndarray:
    """They tell which of many parts failed, where the moment of failure varies and the part then recovers."""
    return np.concatenate([np.fmax.reduce(failure.observations), np.fmin.reduce(failure.observations)])


def _describe(failure: Failure) -> np.ndarray:
    """Where it ended, where it was on average, and how it was pushed."""
    disturbance = failure.disturbances.reshape(len(failure.disturbances), -1).mean(axis=0, dtype=np.float64)
    known = is_reading(failure.observations)
    average = failure.observations.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
    return np.concatenate([failure.observations[-1], average, disturbance])


def is_reading(values: np.ndarray) -> np.ndarray:
    """Neither NaN nor infinite, nor so large that it stands for infinity and would overflow when squared."""
    return np.abs(values) < MAX_READING


def _bounded(features: np.ndarray) -> np.ndarray:
    """An infinite reading stands at the end of the others' range, and a missing one at their lower end."""
    known = is_reading(features)
    low = np.nan_to_num(features.min(axis=0, where=known, initial=np.inf), posinf=0.0)
    high = np.nan_to_num(features.max(axis=0, where=known, initial=-np.inf), neginf=0.0)
    return np.where(known, features, np.where(features > 0, high, low))


def _best_split(features: np.ndarray, extremes: np.ndarray) -> tuple[float, np.ndarray]:
    """The best separation along any feature, leading principal axis or extreme, and who lies on its upper side."""
    splits = [(0.0, np.zeros(len(features), dtype=bool))]
    if len(features) >= 2 * MIN_MEMBERS:
        scaled = _scaled(features)
        axes = np.linalg.svd(scaled, full_matrices=False)[2][:N_PRINCIPAL_AXES]
        splits += [_split_line(line) for line in np.hstack([scaled, scaled @ axes.T]).T]
        splits += [_split_line(line, valley_only=True) for line in _scaled(extremes).T]
    return max(splits, key=lambda split: split[0])


def _scaled(features: np.ndarray) -> np.ndarray:
    """Those that vary."""
    spread = features.std(axis=0)
    varying = spread > 1e-9 * np.abs(features).max(axis=0)
    return (features[:, varying] - features[:, varying].mean(axis=0)) / spread[varying]


def _split_line(line: np.ndarray, valley_only: bool = False) -> tuple[float, np.ndarray]:
    values = np.sort(line)
    gaps = np.diff(values)
    steps = gaps[gaps > 1e-9]
    if not len(steps):
        return 0.0, line > 0
    # Counts and times lie on a lattice, whose neighbouring points are no gap. A plain flag is one.
    blur = 0.5 * steps.min() if len(steps) > 1 or valley_only else FLAG_BLUR * steps[0]
    n_lower = np.arange(1, len(values))
    sums = values.cumsum()
    squares = (values**2).cumsum()
    sides = []
    for n, total, square in (
        (n_lower, sums[:-1], squares[:-1]),
        (n_lower[::-1], sums[-1] - sums[:-1], squares[-1] - squares[:-1]),
    ):
        sides.append((total / n, np.sqrt(np.maximum(square / n - (total / n) ** 2, 0.0) + blur**2)))
    (low_mean, low_spread), (high_mean, high_spread) = sides
    smaller = np.minimum(n_lower, n_lower[::-1])
    allowed = (gaps > 1e-9) & (smaller >= MIN_MEMBERS)
    wider = np.maximum(low_spread, high_spread)
    separation = np.where(allowed & (not valley_only), (high_mean - low_mean) / (2 * wider), 0.0)
    # A limit state cuts a mode off sharply, so it can stand apart from a wide cloud at less than that distance.
    reach = VALLEY_WIDTH * wider
    in_valley = np.where(
        low_spread > high_spread,
        n_lower - values.searchsorted(values[1:] - reach),
        values.searchsorted(values[:-1] + reach, "right") - n_lower,
    )
    clear = allowed & (smaller >= MIN_SHARP_MEMBERS) & (in_valley <= VALLEY_SHARE * smaller)
    separation = np.where(clear, (high_mean - low_mean) / (low_spread + high_spread), separation)
    best = separation.argmax()
    return float(separation[best]), line > values[best]
