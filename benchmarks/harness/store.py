"""Keeps results with the commit that they were measured on, so that a benchmark can stop and go on."""

import json
import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from benchmarks.harness import runs
from benchmarks.harness.runs import Job, Row, Setup


class Store:
    """A line of JSON for each run."""

    def __init__(self, setup: Setup, name: str) -> None:
        self._setup = setup
        self._path = setup.results / f"{name}.jsonl"
        self._path.parent.mkdir(parents=True, exist_ok=True)
        lines = self._path.read_text().splitlines() if self._path.exists() else []
        self._rows = {Job.of(row).key: row for row in map(json.loads, lines)}

    def run(self, jobs: Iterable[Job], work: Callable[[Job], Row] = runs.measure) -> None:
        """Run the jobs that have no result to keep, seed by seed, so that an unfinished table is even."""
        setup = self._setup
        missing = [job for key, job in {job.key: job for job in jobs}.items() if not setup.keeps(self._rows.get(key))]
        if not missing or not setup.n_processes:
            return
        with multiprocessing.get_context("spawn").Pool(setup.n_processes) as pool:
            for done, row in enumerate(pool.imap_unordered(work, sorted(missing, key=lambda job: job.seed)), 1):
                self._add(row | {"commit": setup.commit})
                print(f"{done}/{len(missing)} {row['problem']} {row['algorithm']} {row['options']}", flush=True)
            pool.close()  # leaving the block would kill the processes before they have freed their locks
            pool.join()

    def _add(self, row: Row) -> None:
        self._rows[Job.of(row).key] = row
        unfinished = self._path.with_suffix(".tmp")
        unfinished.write_text("".join(json.dumps(one) + "\n" for one in self._rows.values()))
        unfinished.replace(self._path)

    def rows(self, jobs: Sequence[Job]) -> list[Row]:
        found = [self._rows[job.key] for job in jobs if job.key in self._rows]
        self._setup.commits_read.update(row["commit"] for row in found)
        return found


def measured_once(name: str, setup: Setup, measure: Callable[[], Any]) -> Any:
    """For a benchmark that is one measurement: what is kept under that name, or else a new one."""
    path = setup.results / f"{name}.json"
    kept = json.loads(path.read_text()) if path.exists() else None
    if setup.n_processes and not setup.keeps(kept):
        kept = {"commit": setup.commit, "measured": measure()}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(kept) + "\n")
    if kept is None:
        raise SystemExit(f"There is no {path.name} to write a table from. Run the benchmark without --jobs 0.")
    setup.commits_read.add(kept["commit"])
    return kept["measured"]
