"""What a model can tell of its run besides the estimate. Only `replay` simulates."""

import os
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from algorithms.analysis import plots, report
from algorithms.analysis.failures import Failure, Failures, FailureStore
from algorithms.analysis.modes import FailureMode, find_modes
from algorithms.analysis.replay import Replay, replay
from algorithms.estimation.record import Record
from algorithms.estimation.risk import ExceedanceCurve, Tail
from algorithms.files import refuse_replacing_a_run
from algorithms.simulation.problem import Problem
from rare_gym.validation import count, one_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(ABC):
    record: Record
    failure_store: FailureStore

    @abstractmethod
    def _require_problem(self) -> Problem: ...

    def _require_record(self) -> Record:
        if not self.record.batches:
            raise ValueError("No episodes have been recorded yet. Call learn() first.")
        return self.record

    def failures(self, n: int = 10, kind: str = "most_likely", seed: int = 0) -> Failures:
        """Up to `n` recorded failures, the likeliest first. With `kind="weighted"`, exactly `n` (if there are any),
        drawn so that they follow the true distribution of failures; these may repeat. With `kind="undecided"`,
        up to `n` of the episodes that raised or scored NaN under `on_error="bound"`."""
        n = count("n", n)
        one_of("kind", kind, ("most_likely", "weighted", "undecided"))
        self._require_record()
        if kind == "undecided":
            return Failures(self.failure_store.undecided.failures[:n])
        if kind == "weighted":
            return self.failure_store.draw(n, np.random.default_rng(seed))
        return self.failure_store.most_likely(n)

    def failure_modes(self) -> list[FailureMode]:
        """The failures in groups, the largest share first."""
        return find_modes(*self.failure_store.weighted(), min(1.0, self._require_record().mean().value))

    def replay(self, failure: Failure | None = None, env: gym.Env | None = None) -> Replay:
        """Run a failure again (by default the likeliest) in a plain environment (by default the model's own)."""
        if failure is None:
            if not (likeliest := self.failures(1)):
                raise ValueError("The run recorded no failure, so there is nothing to replay.")
            failure = likeliest[0]
        env = self._require_problem().source.plain_env if env is None else env
        if not isinstance(env, gym.Env):
            raise ValueError("A replay needs one plain gymnasium.Env. Pass it as env=.")
        return replay(failure, env)

    def exceedance_curve(
        self, scores: ArrayLike | None = None, n_points: int = 100, confidence: float = 0.95
    ) -> ExceedanceCurve:
        """P(return > x) at the given scores, or over the whole range that the samples support."""
        return Tail(self._require_record()).curve(None if scores is None else np.asarray(scores), n_points, confidence)

    def value_at_risk(self, tail_probability: float) -> float:
        """The lowest score that is exceeded with at most this probability. Raises where the samples cannot tell."""
        return Tail(self._require_record()).value_at_risk(tail_probability)

    def conditional_value_at_risk(self, tail_probability: float) -> float:
        """The mean score of the worst `tail_probability` of episodes. Raises where the samples cannot tell."""
        return Tail(self._require_record()).conditional_value_at_risk(tail_probability)

    def plot(self, kind: str = "estimate") -> "Figure":
        """A Matplotlib figure: "estimate", "level", "weights", "exceedance" or "trajectories"."""
        one_of("kind", kind, tuple(plots.PLOTS))
        self._require_record()
        return plots.PLOTS[kind](self)

    def report(self, path: str | os.PathLike[str], title: str | None = None) -> None:
        """Write one self-contained HTML page: the result, its warnings, the plots, and how to repeat the run."""
        model: Any = self
        self._require_record()
        refuse_replacing_a_run(path)
        report.write(model, path, title)
