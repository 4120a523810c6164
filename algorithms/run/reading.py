"""A run's methods on whatever holds one."""

import os
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from algorithms.analysis.failures import Failures
from algorithms.analysis.modes import FailureMode
from algorithms.analysis.sensitivity import Sensitivity
from algorithms.estimation.rate import FailureRate
from algorithms.estimation.record import Record
from algorithms.estimation.risk import ExceedanceCurve
from algorithms.estimation.times import FailureCurve
from algorithms.run.identity import Identity
from algorithms.run.run import Run
from algorithms.run.store import FailureStore

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HoldsRun:
    run: Run

    @property
    def record(self) -> Record:
        return self.run.record

    @property
    def identity(self) -> Identity:
        return self.run.identity

    @property
    def stop_reason(self) -> str:
        return self.run.stop_reason

    @property
    def failure_store(self) -> FailureStore:
        return self.run.failure_store

    @property
    def recipe(self) -> dict[str, Any] | None:
        return self.run.identity.recipe

    @property
    def versions(self) -> dict[str, str]:
        return self.run.versions

    def failures(self, n: int = 10, kind: str = "most_likely", seed: int = 0) -> Failures:
        """Recorded failures: "most_likely", "weighted", "undecided" or "unexplained". See `Run.failures`."""
        return self.run.failures(n, kind, seed)

    def failure_modes(self) -> list[FailureMode]:
        """The failures in groups, the largest share first."""
        return self.run.failure_modes()

    def sensitivity(self) -> list[Sensitivity]:
        """How the probability changes with each coordinate of the disturbance. See `Run.sensitivity`."""
        return self.run.sensitivity()

    def failure_curve(self, confidence: float = 0.95) -> FailureCurve:
        """The probability of having failed by each step. See `Run.failure_curve`."""
        return self.run.failure_curve(confidence)

    def failure_rate(self, steps_per_unit: float = 1, confidence: float = 0.95) -> FailureRate:
        """Failures for each unit of time, once the start-up has passed. See `Run.failure_rate`."""
        return self.run.failure_rate(steps_per_unit, confidence)

    def exceedance_curve(
        self, scores: ArrayLike | None = None, n_points: int = 100, confidence: float = 0.95
    ) -> ExceedanceCurve:
        """P(return > x). See `Run.exceedance_curve`."""
        return self.run.exceedance_curve(scores, n_points, confidence)

    def value_at_risk(self, tail_probability: float) -> float:
        """The lowest score that is exceeded with at most this probability."""
        return self.run.value_at_risk(tail_probability)

    def conditional_value_at_risk(self, tail_probability: float) -> float:
        """The mean score of the worst `tail_probability` of episodes."""
        return self.run.conditional_value_at_risk(tail_probability)

    def plot(self, kind: str = "estimate") -> "Figure":
        """A Matplotlib figure. See `Run.plot`."""
        return self.run.plot(kind)

    def report(self, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write one self-contained HTML page. See `Run.report`."""
        self.run.report(path, title)
