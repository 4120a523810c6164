"""Keeps the slow runs of the paper's preset across changes of source that leave the preset as it is.

Each source plays a short seeded run of each configuration. A stored run stays current while its own source and
today's agree on every score and weight of that run, and on its estimate, to the last bit.
"""

import hashlib
import json
import multiprocessing
from collections.abc import Iterable
from pathlib import Path

from benchmarks.runs import Job, Row, train
from benchmarks.store import Store

EPISODES = {"CEM": 10_000, "PGAIS": 10_000, "VBAIS": 1_000}  # fifty updates of each


def short_run(job: Job) -> Job:
    return job._replace(episodes=min(job.episodes, EPISODES[job.algorithm]), seed=0)


def outcome(job: Job) -> str:
    model = train(job)
    result = model.estimate()
    parts = [part.tobytes() for batch in model.record.batches for part in (batch.scores, batch.log_weights)]
    return hashlib.sha256(b"".join(parts) + f"{result.probability:.17g}".encode()).hexdigest()[:12]


class PresetStore(Store):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._checks_path = path.with_name("preset_checks.json")
        self._checks: dict[str, dict[str, str]] = {}
        if self._checks_path.exists():
            self._checks = json.loads(self._checks_path.read_text())

    def check(self, jobs: Iterable[Job], n_processes: int) -> None:
        """Play today's short runs, and forget those of any source that no stored run came from."""
        today = self._checks.setdefault(self.source, {})
        missing = {short.key: short for short in map(short_run, jobs) if short.key not in today}
        if not missing or not n_processes:
            return
        with multiprocessing.get_context("spawn").Pool(n_processes) as pool:
            today.update(zip(missing, pool.map(outcome, missing.values(), chunksize=1), strict=True))
        needed = {self.source, *(row.get("source") for row in self._rows.values())}
        kept = {source: outcomes for source, outcomes in self._checks.items() if source in needed}
        self._checks_path.write_text(json.dumps(kept, indent=1) + "\n")

    def is_current(self, row: Row) -> bool:
        key = short_run(Job.of(row)).key
        then, now = (self._checks.get(source, {}).get(key) for source in (row.get("source", ""), self.source))
        return super().is_current(row) or (then is not None and then == now)
