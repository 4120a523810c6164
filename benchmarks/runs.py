"""Runs jobs on several cores, and keeps one line of JSON for each, so that a benchmark can stop and go on."""

import argparse
import json
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Sequence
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


class Store:
    def __init__(self, path: Path) -> None:
        self._path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = path.read_text().splitlines() if path.exists() else []
        self._rows: dict[str, Row] = {}
        for line in lines:
            self._remember(json.loads(line))

    def _remember(self, row: Row) -> None:
        self._rows[Job(*(row[name] for name in Job._fields)).key] = row

    def run(self, jobs: Iterable[Job], n_processes: int, work: Callable[[Job], Row] = measure) -> None:
        """Run the jobs that have no result yet, seed by seed, so that an unfinished table is even."""
        missing = sorted({job.key: job for job in jobs if job.key not in self._rows}.values(), key=lambda job: job.seed)
        if not missing or not n_processes:
            return
        with multiprocessing.get_context("spawn").Pool(n_processes) as pool:
            for done, row in enumerate(pool.imap_unordered(work, missing), 1):
                with self._path.open("a") as file:
                    file.write(json.dumps(row) + "\n")
                self._remember(row)
                print(f"{done}/{len(missing)} {row['problem']} {row['algorithm']} {row['options']}", flush=True)

    def rows(self, jobs: Sequence[Job]) -> list[Row]:
        return [self._rows[job.key] for job in jobs if job.key in self._rows]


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
