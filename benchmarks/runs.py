"""A run of a benchmark, what is measured of it, and the benchmarks' command line."""

import argparse
import json
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import algorithms
from benchmarks.problems import PROBLEMS

ROOT = Path(__file__).parent
# The defaults were tuned on seeds below 100. Every reported run has a seed from here up.
FIRST_SEED = 1000
Row = dict[str, Any]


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


def train(job: Job) -> Any:
    options = dict(job.options)
    target = options.pop("target_relative_error", None)
    model = getattr(algorithms, job.algorithm)(env=PROBLEMS[job.problem].make, seed=job.seed, **options)
    return model.learn(total_episodes=job.episodes, target_relative_error=target)


def measure(job: Job) -> Row:
    # The first optimiser of a process imports much of torch, which is no part of a run.
    algorithms.PGAIS(env=PROBLEMS[job.problem].make)
    start = time.perf_counter()
    model = train(job)
    row = row_of(job, model.estimate(), time.perf_counter() - start)
    sizes, coefficients = model.record.sizes, model.record.coefficients()
    return row | {
        "n_modes": len(model.failure_modes()),
        "n_climbing": int(sizes[~model.record.arrived].sum()),
        "n_counted": round((coefficients @ sizes) ** 2 / (coefficients**2 @ sizes)),  # as many that count alike
    }


def row_of(job: Job, result: algorithms.Estimate, seconds: float) -> Row:
    openings = {"warnings": [warning[:24] for warning in result.warnings]}
    return job._asdict() | result.to_dict() | openings | {"seconds": round(seconds, 3)}


class Setup(NamedTuple):
    quick: bool
    n_processes: int
    results: Path
    docs: Path


def command_line(description: str | None) -> Setup:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny budgets, written to benchmarks/quick")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes; 0 only rewrites the tables")
    parser.add_argument("--out", type=Path, help="write results and tables to this folder, for a run from scratch")
    args = parser.parse_args()
    out = args.out or (ROOT / "quick" if args.quick else None)
    return Setup(args.quick, args.jobs, out or ROOT / "results", out or ROOT.parent / "docs")
