"""A simulator that segfaults and hangs, and runs that are merged."""

import os
import time
import uuid
import warnings
from functools import partial

import numpy as np

from algorithms import PGAIS, Run
from benchmarks.harness.processes import MARK, marked
from benchmarks.harness.runs import Job, Row, command_line, seconds_since, train, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.fragile import Treacherous
from benchmarks.problems.suite import PROBLEMS

TRUTH = 1e-6
GUARDED = {"episode_timeout": 0.25, "on_error": "bound"}
N_MERGED = 10
MERGED = ("continuous", "unequal")


def guarded(job: Job) -> Row:
    warnings.filterwarnings("ignore", "An episode is undecided")
    os.environ[MARK] = mark = uuid.uuid4().hex
    start = time.perf_counter()
    with PGAIS(env=partial(Treacherous, TRUTH), seed=job.seed, **job.options) as model:
        result = model.learn(total_episodes=job.episodes).estimate()
    return job._asdict() | result.to_dict() | {"seconds": seconds_since(start), "n_left": len(marked(mark))}


def merged(job: Job) -> Row:
    start = time.perf_counter()
    runs = [train(job._replace(seed=N_MERGED * job.seed + index)).run for index in range(N_MERGED)]
    alone = {"n_reliable_alone": sum(run.estimate().reliable for run in runs), "seconds": seconds_since(start)}
    return job._asdict() | Run.merge(runs).estimate().to_dict() | alone


def measure(job: Job) -> Row:
    return merged(job) if job.problem in MERGED else guarded(job)


def guarded_cells(rows: list[Row]) -> list[object]:
    share = np.sum([row["undecided_probability"] / row["probability"] for row in rows]) / max(len(rows), 1)
    return [*Summary(rows, TRUTH).accuracy_cells(), f"{share:.1%}", sum(row["n_left"] for row in rows)]


def merged_cells(name: str, rows: list[Row]) -> list[object]:
    alone = f"{sum(row['n_reliable_alone'] for row in rows)}/{N_MERGED * len(rows)}"
    return [PROBLEMS[name].title, *Summary(rows).accuracy_cells(), alone]


def plan(quick: bool) -> tuple[list[Job], dict[str, list[Job]]]:
    """The guarded runs, and the merged ones."""
    episodes, n_trials = (250, 2) if quick else (5_000, 20)
    crashing = trials("treacherous", "PGAIS", episodes, n_trials // 2, **GUARDED)
    return crashing, {name: trials(name, "PGAIS", episodes, n_trials) for name in MERGED}


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "fragile"), setup.page("fragile.md")
    crashing, groups = plan(setup.quick)
    store.run([*crashing, *(job for group in groups.values() for job in group)], measure)
    header = [*ACCURACY_COLUMNS, "Undecided part", "Processes left"]
    publish(page, "guarded", table(header, [guarded_cells(store.rows(crashing))]))
    rows = [merged_cells(name, store.rows(group)) for name, group in groups.items()]
    publish(page, "merged", table(["Problem", *ACCURACY_COLUMNS, "Runs that are reliable alone"], rows))


if __name__ == "__main__":
    main()
