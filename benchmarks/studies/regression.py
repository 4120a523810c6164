"""A few seeds of a problem for each kind of proposal, beside the committed baseline. Exits with 1 if any is worse."""

import argparse
import os
import shutil
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch as th
from scipy import stats

from benchmarks.harness.provenance import UNKNOWN
from benchmarks.harness.runs import ROOT, Job, Row, Setup, seconds_since, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import Summary, table
from benchmarks.problems.by_name import maker_of, truth_of
from benchmarks.problems.grids import FALLS

NAME = "regression"
N_SEEDS = 12  # from 0, since changes are tuned on them
CHANCE = 0.002  # of a mark on a figure that has not moved; about one run in fifteen then shows one
# What each is there for: the problem, the algorithm and the episodes.
CASES = {
    "Tilt, chosen starts": ("continuous", "PGAIS", 20_000),
    "Tilt of choices": ("discrete", "PGAIS", 20_000),
    "Edges": ("rp111", "PGAIS", 10_000),
    "Defensive components": ("fault", "PGAIS", 10_000),
    "Mode components": ("twelve", "PGAIS", 10_000),
    "Table": (FALLS, "PGAIS", 8_000),
    "Controls": ("thermostat", "PGAIS", 10_000),
    "Held values": ("once", "PGAIS", 10_000),
    "A trajectory's past": ("running", "PGAIS", 10_000),
    "Values": ("continuous", "VBAIS", 10_000),
    "One distribution": ("half", "CEM", 10_000),
}


def yardstick_seconds() -> float:
    """Of fixed work like a run's, many small calls of torch and NumPy, so that a faster machine shows as no change."""
    layer = th.nn.Linear(64, 64)
    inputs = th.ones(256, 64)
    start = time.perf_counter()
    for _ in range(2_000):
        layer(inputs).tanh().sum().backward()
        np.sort(np.sin(np.arange(2_000.0)))
    return seconds_since(start)


def measure(job: Job) -> Row:
    return timed(job, maker_of(job.problem))[1] | {"yardstick": yardstick_seconds()}


class Figure(NamedTuple):
    title: str
    of_runs: Callable[[Summary], np.ndarray]  # what is compared: a positive number for each seed, the lower the better
    shown: Callable[[Summary], str]
    least_change: float  # a smaller one is of no interest, however sure


def _sizes(runs: Summary) -> np.ndarray:
    return np.array([row["effective_sample_size"] for row in runs.rows])


def _relative_seconds(runs: Summary) -> np.ndarray:
    return runs.seconds / np.median([row["yardstick"] for row in runs.rows])


FIGURES = (
    Figure("Mean error", lambda runs: np.abs(runs.errors) + 1e-4, lambda runs: f"{runs.mean_error:.2%}", 0.1),
    Figure("Effective size", lambda runs: 1 / (1 + _sizes(runs)), lambda runs: f"{np.median(_sizes(runs)):,.0f}", 0.03),
    Figure("Seconds", _relative_seconds, lambda runs: f"{np.median(runs.seconds):.1f}", 0.2),
)


def mark(before: np.ndarray, now: np.ndarray, least_change: float) -> str:
    """By Welch's test on the logarithms."""
    logs = np.log(before), np.log(now)
    change = logs[1].mean() - logs[0].mean()
    if abs(change) < np.log1p(least_change) or stats.ttest_ind(*logs, equal_var=False).pvalue > CHANCE:
        return ""
    return " WORSE" if change > 0 else " better"


def compared(before: Summary, now: Summary) -> list[str]:
    cells = [
        f"{one.shown(before)} → {one.shown(now)}{mark(one.of_runs(before), one.of_runs(now), one.least_change)}"
        for one in FIGURES
    ]
    silent = " WORSE" if now.silent_misses.sum() > before.silent_misses.sum() else ""
    return [*cells, f"{before.held_when_reliable} → {now.held_when_reliable}{silent}"]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--accept", action="store_true", help="make this run the baseline")
    args = parser.parse_args(argv)
    setup = Setup(False, args.jobs, ROOT / "quick", ROOT / "quick", again=True)
    latest = setup.results / f"{NAME}.jsonl"
    if not setup.commit.isalnum() or setup.commit == UNKNOWN:  # nothing tells whether the code is that of the last run
        latest.unlink(missing_ok=True)
    groups = {title: trials(*case, N_SEEDS, first_seed=0) for title, case in CASES.items()}
    store = Store(setup, NAME)
    store.run((job for jobs in groups.values() for job in jobs), measure)

    committed = replace(setup, results=ROOT / "results", commits_read=set())
    baseline = Store(committed, NAME)
    rows = []
    for title, jobs in groups.items():
        before, now = (Summary(one.rows(jobs), truth_of(jobs[0].problem)) for one in (baseline, store))
        rows.append([title, jobs[0].problem, *compared(before if len(before) else now, now)])
    report = table(["Kind", "Problem", *(one.title for one in FIGURES), "Hold when reliable"], rows)
    print(f"\nFrom {', '.join(sorted(committed.commits_read)) or 'no baseline'} to {setup.commit}:\n\n{report}")
    if args.accept:
        shutil.copy(latest, committed.results)
    return int("WORSE" in report and not args.accept)


if __name__ == "__main__":
    sys.exit(main())
