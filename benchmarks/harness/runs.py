"""A run of a benchmark, what is measured of it, and the benchmarks' command line."""

import argparse
import json
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch as th

import algorithms
from benchmarks.harness.provenance import PROJECT, current_commit
from benchmarks.problems.suite import PROBLEMS

ROOT = PROJECT / "benchmarks"
# The defaults were tuned on seeds below 100. Every reported run has a seed from here up.
FIRST_SEED = 1000
Row = dict[str, Any]
Maker = Callable[[], Any]


class Job(NamedTuple):
    problem: str
    algorithm: str
    episodes: int
    seed: int
    options: dict[str, Any]

    @property
    def key(self) -> str:
        return json.dumps(self, sort_keys=True)

    @classmethod
    def of(cls, row: Row) -> "Job":
        return cls(*(row[name] for name in cls._fields))


def trials(
    problem: str, algorithm: str, episodes: int, n_trials: int, first_seed: int = FIRST_SEED, **options: Any
) -> list[Job]:
    return [Job(problem, algorithm, episodes, first_seed + trial, options) for trial in range(n_trials)]


def train(job: Job, make: Maker | None = None) -> Any:
    """`make` is for a problem that PROBLEMS lacks."""
    options = dict(job.options)
    target = options.pop("target_relative_error", None)
    model = getattr(algorithms, job.algorithm)(env=make or PROBLEMS[job.problem].make, seed=job.seed, **options)
    return model.learn(total_episodes=job.episodes, target_relative_error=target)


def timed(job: Job, make: Maker | None = None) -> tuple[Any, Row]:
    """The trained model, and the row of its estimate."""
    # The first optimiser of a process imports much of torch, which is no part of a run.
    th.optim.Adam([th.zeros(1, requires_grad=True)])
    start = time.perf_counter()
    model = train(job, make)
    result = model.estimate()
    extras = {"warnings": [warning[:24] for warning in result.warnings], "seconds": seconds_since(start)}
    return model, job._asdict() | result.to_dict() | extras


def measure(job: Job) -> Row:
    model, row = timed(job)
    sizes, coefficients = model.record.sizes, model.record.coefficients()
    return row | {
        "n_modes": len(model.failure_modes()),
        "n_climbing": int(sizes[~model.record.arrived].sum()),
        "n_counted": round((coefficients @ sizes) ** 2 / (coefficients**2 @ sizes)),  # as many that count alike
    }


def peer_row(job: Job, value: float, error: float, start: float, reliable: bool = True) -> Row:
    """For another package's estimate and standard error, in a run that began at `start`."""
    return job._asdict() | {
        "probability": value,
        "standard_error": error,
        "interval": [value - 1.96 * error, value + 1.96 * error],
        "reliable": reliable,
        "seconds": seconds_since(start),
    }


def seconds_since(start: float) -> float:
    return round(time.perf_counter() - start, 3)


class Page(NamedTuple):
    path: Path
    commits: set[str]  # that its tables' results were measured on


@dataclass(frozen=True)
class Setup:
    quick: bool
    n_processes: int
    results: Path
    docs: Path
    again: bool = False
    commit: str = field(default_factory=current_commit)
    commits_read: set[str] = field(default_factory=set)

    def keeps(self, result: Row | None) -> bool:
        return result is not None and (not self.again or result["commit"] == self.commit)

    def page(self, name: str) -> Page:
        return Page(self.docs / name, self.commits_read)


def command_line(description: str | None) -> Setup:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny budgets, written to benchmarks/quick")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes; 0 only rewrites the tables")
    parser.add_argument("--out", type=Path, help="write results and tables to this folder, for a run from scratch")
    parser.add_argument("--again", action="store_true", help="measure again whatever another commit measured")
    args = parser.parse_args()
    out = args.out or (ROOT / "quick" if args.quick else None)
    return Setup(args.quick, args.jobs, out or ROOT / "results", out or PROJECT / "docs" / "evidence", args.again)
