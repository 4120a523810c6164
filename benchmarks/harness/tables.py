"""Summaries of runs, and the Markdown tables that the manual holds between markers."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from benchmarks.harness.provenance import stamp
from benchmarks.harness.runs import Page, Row
from benchmarks.problems.suite import PROBLEMS


class Summary:
    def __init__(self, rows: Sequence[Row], truth: float | Sequence[float] | None = None) -> None:
        self.rows = rows
        known = [PROBLEMS[row["problem"]].truth for row in rows] if truth is None else truth
        self.truths = truths = np.broadcast_to(known, len(rows))
        estimates, errors, self.seconds = (
            np.array([row[name] for row in rows], dtype=float) for name in ("probability", "standard_error", "seconds")
        )
        low, high = np.array([row["interval"] for row in rows]).reshape(-1, 2).T
        self.errors = estimates / truths - 1
        self.relative_errors = errors / truths
        self.held = (low <= truths) & (truths <= high)
        self.reliable = np.array([row["reliable"] for row in rows], dtype=bool)
        self.silent_misses = self.reliable & (np.abs(self.errors) > 0.2) & (np.abs(estimates - truths) > 4 * errors)

    @classmethod
    def joined(cls, summaries: Iterable["Summary"]) -> "Summary":
        pairs = [pair for one in summaries for pair in zip(one.rows, one.truths, strict=True)]
        return cls([row for row, _ in pairs], [truth for _, truth in pairs])

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def mean_error(self) -> float:
        return float(np.abs(self.errors).mean())

    @property
    def held_when_reliable(self) -> str:
        return f"{self.held[self.reliable].sum()}/{self.reliable.sum()}"

    def out_of(self, flags: np.ndarray) -> str:
        return f"{flags.sum()}/{len(self)}"

    def worst_reliable_cell(self, truth_error: float) -> str:
        """In standard errors, those of the run and of the truth together."""
        misses = np.abs(self.errors) / np.hypot(self.relative_errors, truth_error)
        return f"{misses[self.reliable].max():.1f}" if self.reliable.any() else ""

    def accuracy_cells(self) -> list[str]:
        if not len(self):
            return ["not run"] * len(ACCURACY_COLUMNS)
        worst = self.errors[np.abs(self.errors).argmax()]
        return [
            f"{self.mean_error:.2%}",
            f"{worst:+.1%}",
            self.out_of(self.held),
            self.out_of(self.reliable),
            f"{np.median(self.seconds):.1f}",
        ]


def best_options(candidates: Iterable[Sequence[Row]], truth: float | None = None) -> dict[str, Any]:
    """Of the group of runs with the lowest mean error."""
    return min(candidates, key=lambda rows: Summary(rows, truth).mean_error)[0]["options"]


ACCURACY_COLUMNS = ["Mean error", "Worst run", "Intervals that hold", "Reliable", "Seconds"]
WORST_RELIABLE = "Worst reliable run, in standard errors"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def publish(page: Page, name: str, content: str) -> None:
    """Print the content, and put it between the page's markers of that name, adding them if they are missing."""
    print(f"\n{content}")
    page.path.parent.mkdir(parents=True, exist_ok=True)
    text = page.path.read_text() if page.path.exists() else ""
    block = f"<!-- {name} -->\n{content}\n\n{stamp(page.commits)}\n<!-- /{name} -->"
    text, n_found = re.subn(f"<!-- {name} -->.*?<!-- /{name} -->", lambda _: block, text, flags=re.DOTALL)
    page.path.write_text(text if n_found else f"{text}\n{block}\n")
