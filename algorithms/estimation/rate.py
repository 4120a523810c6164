"""Failures for each unit of time, once the start-up has passed, and whether that carries over to longer missions."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from algorithms.estimation.estimate import Estimate
from algorithms.estimation.record import Record
from algorithms.estimation.times import Counted, FailureTimes, NoFailureStep

START_UP = 0.25  # of the steps; fixed, since one fitted to the failures would take wear for a start-up
LEAST_RUNNING = 0.2  # of the nominal's episodes, at the last step that counts
LEAST_STEPS = 12
LEAST_SIZE = 100.0  # effective failures; with fewer, a hazard that triples would often pass
SURPRISES = (2.6, 3.2, 3.2)  # standard errors, for the hazard's trend and its two next shapes: 1% in all
LEAST_CHANGE = 0.025  # of the hazard, at either end; a smaller one is no matter, however sure
HELD_SURPRISE = 3.0  # standard errors
MAX_HELD_VARIANCE = 0.25  # of the risk between episodes, over its squared mean

NO_CARRYING = "The rate is a mean over steps {} to {}, and does not carry over to longer missions."
TRENDS = {
    True: "The hazard still rises, as with wear, drift or a long start-up: by about {:.0%} of its mean. {} Run the "
    "whole mission, or lengthen the horizon until it settles.",
    False: "The hazard still falls, as after a risky start: by about {:.0%} of its mean. {} Lengthen the horizon.",
}
UNEVEN = "The hazard is uneven: failures gather at some steps. {} See plot('time')."
HELD = (
    "Values that are held for an episode make some episodes far riskier than others, above all {}. The rate is a mean "
    "over them, and a long mission keeps its values. Run the whole mission, or quote a rate for each value."
)
FEW_FAILURES = (
    "Only {:.0f} effective failures came after the start-up, too few to show a steady hazard. Run more episodes."
)
FEW_STEPS = "The episodes are too short to show a steady hazard. Lengthen the horizon."
NO_EXPOSURE = (
    "Safe episodes end at different steps, and the run holds no batch of nominal ones to tell how many are still "
    "running at each. Make a new model for a rate."
)


@dataclass(frozen=True)
class FailureRate:
    """Failures for each unit of time among the episodes that are still running, over `steps`, the first and the last.

    It is `steady`, and carries over to longer missions, only where there are no `warnings`.
    """

    rate: float
    interval: tuple[float, float]
    steady: bool
    warnings: tuple[str, ...]
    steps: tuple[int, int]
    steps_per_unit: float
    confidence: float

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON."""
        return {name: list(value) if isinstance(value, tuple) else value for name, value in vars(self).items()}

    def rows(self, unit: str = "") -> list[tuple[str, str]]:
        """Labels and values, for people."""
        unit = unit or ("step" if self.steps_per_unit == 1 else f"{self.steps_per_unit:,g} steps")
        return [
            ("Failure rate", f"{self.rate:.4g} per {unit}, over steps {self.steps[0]:,} to {self.steps[1]:,}"),
            (f"{100 * self.confidence:g}% interval", f"{self.interval[0]:.4g} to {self.interval[1]:.4g}"),
            ("Steady", "yes" if self.steady else "NO"),
        ]

    def in_words(self, unit: str = "") -> str:
        lines = [f"{label:<23}{value}" for label, value in self.rows(unit)]
        return "\n".join(
            lines + [textwrap.fill(f"Warning: {one}", 100, subsequent_indent="  ") for one in self.warnings]
        )

    def __str__(self) -> str:
        return self.in_words()


class _Window(NamedTuple):
    first: int
    at_risk: np.ndarray  # the chance of beginning each of its steps, neither failed nor ended
    relative_variance: float  # of their sum

    @property
    def last(self) -> int:
        return self.first + len(self.at_risk) - 1


def failure_rate(times: FailureTimes, record: Record, result: Estimate, steps_per_unit: float) -> FailureRate:
    counted = times.counted(record)
    window = _window(times, record, counted)
    inside = (counted.steps >= window.first) & (counted.steps <= window.last)
    totals, decided = (counted.terms[:, some].sum(axis=1) for some in (inside, inside & ~counted.undecided))
    low = np.nan_to_num(counted.band(decided, result.confidence, window.relative_variance)[0])
    high = np.nan_to_num(counted.band(totals, result.confidence, window.relative_variance)[1], nan=result.interval[1])
    size = totals[0] ** 2 / totals[2] if totals[2] else 0.0

    warnings = [*result.warnings]
    if len(window.at_risk) < LEAST_STEPS:
        warnings.append(FEW_STEPS)
    elif size < LEAST_SIZE:
        warnings.append(FEW_FAILURES.format(size))
    else:
        warnings += _changes(counted.steps[inside], counted.masses[inside], window)
    with_values = slice(len(inside) - len(counted.held), None)
    if size >= LEAST_SIZE and inside[with_values].any():
        warnings += _held(counted.held, (counted.masses * inside)[with_values], times.held_names)
    scale = steps_per_unit / window.at_risk.sum()
    rate, low, high = (float(scale * one) for one in (totals[0], low, high))
    steps = window.first, window.last
    return FailureRate(rate, (low, high), not warnings, tuple(warnings), steps, steps_per_unit, result.confidence)


def _window(times: FailureTimes, record: Record, counted: Counted) -> _Window:
    running, variances = _still_running(times, record, counted.horizon)
    failing = np.bincount(counted.steps - 1, counted.masses, counted.horizon)
    # An episode that has ended cannot fail, so each failure stands for more of those that would have run on.
    failed = np.cumsum(failing / running.clip(min=LEAST_RUNNING))
    at_risk = running * (1 - np.append(0.0, failed[:-1])).clip(min=0)
    last = max(int((at_risk >= LEAST_RUNNING).sum()), 1)
    first = int(START_UP * last)
    return _Window(
        first + 1, at_risk[first:last], float(np.average(variances[first:last], weights=at_risk[first:last]))
    )


def _still_running(times: FailureTimes, record: Record, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The chance of beginning each step if none failed, and its relative variance (Kaplan and Meier; Greenwood).

    Only nominal episodes tell it: a proposal leaves out the safe ones.
    """
    safe = {index: record.batches[index].scores <= record.threshold for index in times.batches}
    if all((times.batches[index].ends[some] == horizon).all() for index, some in safe.items()):
        return np.ones(horizon), np.zeros(horizon)
    nominal = [index for index in times.batches if record.is_nominal[index]]
    if not nominal:
        raise NoFailureStep(NO_EXPOSURE)
    ends = np.concatenate([times.batches[index].ends for index in nominal]) - 1
    ending = np.bincount(ends, np.concatenate([safe[index] for index in nominal]), horizon)
    going_on = np.append(np.bincount(ends, minlength=horizon)[::-1].cumsum()[-2::-1], 0)
    exposed = (going_on + ending).clip(min=1)
    running = np.cumprod(1 - ending / exposed)
    variances = np.cumsum(ending / exposed / going_on.clip(min=1))
    return np.append(1.0, running[:-1]), np.append(0.0, variances[:-1])


def _changes(steps: np.ndarray, masses: np.ndarray, window: _Window) -> list[str]:
    """Under a steady hazard, failures are spread evenly over the time at risk (Neyman's smooth test)."""
    shares = window.at_risk / window.at_risk.sum()
    places = 2 * (shares.cumsum() - shares / 2) - 1
    degrees = np.arange(1, len(SURPRISES) + 1)
    shapes = special.eval_legendre(degrees, places[:, None])
    means, errors = _weighted_means((shapes - shares @ shapes)[steps - window.first], masses)
    changes = (2 * degrees + 1) * means
    shown = (np.abs(means) > SURPRISES * errors) & (np.abs(changes) > LEAST_CHANGE)
    caveat = NO_CARRYING.format(window.first, window.last)
    if shown[0]:
        return [TRENDS[bool(changes[0] > 0)].format(2 * abs(changes[0]), caveat)]
    return [UNEVEN.format(caveat)] if shown.any() else []


def _held(normals: np.ndarray, masses: np.ndarray, names: Sequence[str]) -> list[str]:
    """The risk's relative variance between episodes is at least the sum of the failures' squared Hermite moments."""
    normals = normals.astype(np.float64)
    means, errors = _weighted_means(np.hstack([normals, (normals**2 - 1) / np.sqrt(2)]), masses)
    variances = (means**2 - (HELD_SURPRISE * errors) ** 2).clip(min=0).reshape(2, -1).sum(axis=0)
    if variances.sum() <= MAX_HELD_VARIANCE:
        return []
    return [HELD.format(names[variances.argmax()])]


def _weighted_means(values: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column, with their standard errors."""
    shares = masses / masses.sum()
    means = shares @ values
    return means, np.sqrt(shares**2 @ (values - means) ** 2)
