"""The result."""

import math
import textwrap
from dataclasses import asdict, dataclass
from typing import Any

from rare_gym.common.validation import fraction


@dataclass(frozen=True)
class Estimate:
    """A failure probability, its uncertainty, and whether to trust both.

    `n_episodes` and `n_steps` count all that the budget paid for, and `n_failures` those of every batch.
    `standard_error` is infinite when no failure counts, and `pareto_k` is NaN when the weights have no tail.
    With `on_error="bound"`, `n_undecided` episodes raised or scored NaN. They count as failures, and make up
    `undecided_probability` of `probability`; the interval's lower end leaves them out.
    `suggestions` say where the problem may not be the one meant, and how to get more from each episode. They have no
    bearing on `reliable`. All counts are of the real simulator, but for `n_surrogate_episodes`.
    """

    probability: float
    standard_error: float
    interval: tuple[float, float]
    n_episodes: int
    n_steps: int
    n_failures: int
    effective_sample_size: float
    pareto_k: float
    reliable: bool
    warnings: tuple[str, ...]
    stop_reason: str
    confidence: float = 0.95
    n_undecided: int = 0
    undecided_probability: float = 0.0
    suggestions: tuple[str, ...] = ()
    n_surrogate_episodes: int = 0

    @property
    def relative_error(self) -> float:
        """The standard error over the estimate."""
        return self.standard_error / self.probability if self.probability else math.inf

    def assert_below(self, p: float) -> None:
        """Raise AssertionError unless the result is reliable, and its interval's upper end is at most `p`."""
        __tracebackhide__ = True  # pytest then points at the caller
        fraction("p", p, one=True)
        if not self.reliable:
            raise AssertionError(
                f"The result is not reliable, so it cannot show a probability of at most {p:g}.\n{self}"
            )
        if excess := excess_over(self, p):
            raise AssertionError(f"{excess}\n{self}")

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: lists for tuples, and None for a number that is not finite."""

        def plain(value: Any) -> Any:
            if isinstance(value, tuple):
                return [plain(item) for item in value]
            return None if isinstance(value, float) and not math.isfinite(value) else value

        return {name: plain(value) for name, value in asdict(self).items()}

    def rows(self) -> list[tuple[str, str]]:
        """Labels and values, for people."""
        error = "unknown"
        if math.isfinite(self.relative_error):
            error = f"{self.standard_error:.2g} ({self.relative_error:.2%})"
        undecided = f"{self.undecided_probability:.4g} of the probability ({self.n_undecided:,} episodes)"
        return [
            ("Failure probability", f"{self.probability:.4g}"),
            (f"{100 * self.confidence:g}% interval", f"{self.interval[0]:.4g} to {self.interval[1]:.4g}"),
            ("Standard error", error),
            ("Episodes", f"{self.n_episodes:,} ({self.n_steps:,} steps, {self.n_failures:,} failures)"),
            *([("Surrogate's episodes", f"{self.n_surrogate_episodes:,}")] if self.n_surrogate_episodes else []),
            *([("Undecided", undecided)] if self.n_undecided else []),
            ("Effective sample size", f"{self.effective_sample_size:,.0f}"),
            ("Pareto k", "no tail" if math.isnan(self.pareto_k) else f"{self.pareto_k:.2f}"),
            ("Stopped by", self.stop_reason),
            ("Reliable", "yes" if self.reliable else "NO"),
        ]

    def __str__(self) -> str:
        lines = [f"{label:<23}{value}" for label, value in self.rows()]
        remarks = [f"Warning: {text}" for text in self.warnings] + [f"Suggestion: {text}" for text in self.suggestions]
        lines += [textwrap.fill(remark, 100, subsequent_indent="  ", break_on_hyphens=False) for remark in remarks]
        return "\n".join(lines)


def excess_over(result: Estimate, limit: float) -> str | None:
    """Why the interval does not show a probability of at most `limit`; None if it does."""
    low, high = result.interval
    if high <= limit:
        return None
    if low > limit:
        return f"The failure probability is above the limit of {limit:g}: its interval is {low:.4g} to {high:.4g}."
    return (
        f"The failure probability may be above the limit of {limit:g}: its interval is {low:.4g} to {high:.4g}. "
        "More episodes may settle it."
    )
