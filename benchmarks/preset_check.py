"""Keeps the slow runs of the paper's preset across changes of source that leave the preset as it was released.

A source and the release each play a short seeded run of each configuration. They agree if every score and weight,
and the estimate, are the same to the last bit. Processors round differently, so both play on one machine, and only
the verdict is kept. A stored run stays current while its own source and today's both agree with the release.
"""

import json
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.problems import CONTINUOUS, DISCRETE
from benchmarks.provenance import PROJECT
from benchmarks.release import last_line_of, released_library
from benchmarks.runs import Job, Row
from benchmarks.store import Store

EPISODES = {"CEM": 10_000, "PGAIS": 10_000, "VBAIS": 1_000}  # fifty updates of each
ENVIRONMENTS = {"discrete": DISCRETE, "continuous": CONTINUOUS}
OUTCOMES = """
import hashlib
for problem, algorithm, episodes, seed, options in {jobs!r}:
    model = getattr(algorithms, algorithm)(env={environments!r}[problem], seed=seed, **options)
    probability = model.learn(total_episodes=episodes).estimate().probability
    parts = [part.tobytes() for batch in model.record.batches for part in (batch.scores, batch.log_weights)]
    print(hashlib.sha256(b"".join(parts) + float(probability).hex().encode()).hexdigest(), end=" ")
print()
"""


def short_run(job: Job) -> Job:
    return job._replace(episodes=min(job.episodes, EPISODES[job.algorithm]), seed=0)


def agree_with_release(jobs: Iterable[Job], n_processes: int) -> list[bool]:
    play = partial(last_line_of, OUTCOMES.format(jobs=list(map(tuple, jobs)), environments=ENVIRONMENTS))
    with released_library() as release, ThreadPoolExecutor(n_processes) as threads:
        then, now = threads.map(play, (release, PROJECT))
    return [old == new for old, new in zip(then.split(), now.split(), strict=True)]


class PresetStore(Store):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._checks_path = path.with_name("preset_checks.json")
        self._agrees: dict[str, dict[str, bool]] = {}  # by source and short run
        if self._checks_path.exists():
            self._agrees = json.loads(self._checks_path.read_text())

    def check(self, jobs: Iterable[Job], n_processes: int) -> None:
        """Play today's short runs, and forget those of any source that no stored run came from."""
        today = self._agrees.setdefault(self.source, {})
        missing = {short.key: short for short in map(short_run, jobs) if short.key not in today}
        if not missing or not n_processes:
            return
        today.update(zip(missing, agree_with_release(missing.values(), n_processes), strict=True))
        needed = {self.source, *(row.get("source") for row in self._rows.values())}
        kept = {source: verdicts for source, verdicts in self._agrees.items() if source in needed}
        self._checks_path.write_text(json.dumps(kept, indent=1) + "\n")

    def is_current(self, row: Row) -> bool:
        key, sources = short_run(Job.of(row)).key, (row.get("source", ""), self.source)
        return super().is_current(row) or all(self._agrees.get(source, {}).get(key) for source in sources)
