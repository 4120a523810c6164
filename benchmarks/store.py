"""Keeps results with the digest of their source, so that a benchmark can stop and go on, but never on other code."""

import json
import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from benchmarks import runs
from benchmarks.provenance import source_of
from benchmarks.runs import Job, Row, Setup


class StaleResults(SystemExit):
    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path.name} has no results from this source for a table, or has some from other source, so the table "
            "was left as it is. Run the benchmark without --jobs 0 to measure them again."
        )


class Store:
    """A line of JSON for each run. `script` is the file that measures them."""

    def __init__(self, path: Path, script: str = runs.__file__) -> None:
        self._path = path
        self.source = source_of(script)
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = path.read_text().splitlines() if path.exists() else []
        self._rows = {Job.of(row).key: row for row in map(json.loads, lines)}

    def is_current(self, row: Row) -> bool:
        return row.get("source") == self.source

    def run(self, jobs: Iterable[Job], n_processes: int, work: Callable[[Job], Row] = runs.measure) -> None:
        """Run the jobs that have no current result, seed by seed, so that an unfinished table is even."""
        wanted = {job.key: job for job in jobs}
        missing = [job for key, job in wanted.items() if not (key in self._rows and self.is_current(self._rows[key]))]
        if not missing or not n_processes:
            return
        self._drop({job.key for job in missing})
        with multiprocessing.get_context("spawn").Pool(n_processes) as pool:
            for done, row in enumerate(pool.imap_unordered(work, sorted(missing, key=lambda job: job.seed)), 1):
                self._rows[Job.of(row).key] = row = row | {"source": self.source}
                with self._path.open("a") as file:
                    file.write(json.dumps(row) + "\n")
                print(f"{done}/{len(missing)} {row['problem']} {row['algorithm']} {row['options']}", flush=True)
            pool.close()  # leaving the block would kill the processes before they have freed their locks
            pool.join()

    def _drop(self, keys: set[str]) -> None:
        if not keys.isdisjoint(self._rows):
            self._rows = {key: row for key, row in self._rows.items() if key not in keys}
            self._path.write_text("".join(json.dumps(row) + "\n" for row in self._rows.values()))

    def rows(self, jobs: Sequence[Job]) -> list[Row]:
        found = [self._rows[job.key] for job in jobs if job.key in self._rows]
        if not all(map(self.is_current, found)):
            raise StaleResults(self._path)
        return found


def measured_once(name: str, source: str, setup: Setup, measure: Callable[[], Any]) -> Any:
    """For a benchmark that is one measurement: what is kept under that name from that source, or else a new one."""
    path = setup.results / f"{name}.json"
    kept = json.loads(path.read_text()) if path.exists() else None
    if isinstance(kept, dict) and kept.get("source") == source:
        return kept["measured"]
    if not setup.n_processes:
        raise StaleResults(path)
    measured = measure()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"source": source, "measured": measured}) + "\n")
    return measured
