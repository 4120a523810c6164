"""Seconds and errors beside the last release's. The two take turns, seed by seed."""

import json
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness.provenance import PROJECT
from benchmarks.harness.release import RELEASE, last_line_of, released_library
from benchmarks.harness.runs import Job, Row, command_line, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import Summary, publish, table
from benchmarks.problems.by_name import truth_of
from benchmarks.problems.suite import CONTINUOUS

# By name: its title, its `env` as the script writes it, the episodes and the seeds.
CASES = {
    "continuous": ("Pendulum, continuous", repr(CONTINUOUS), 50_000, 5),
    "cartpole": ("CartPole, switching", "make_problem", 20_000, 3),
}
LIBRARIES = RELEASE, "today"
SCRIPT = """
import json, time, torch
from algorithms import PGAIS
from examples.cartpole import make_problem
torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # which imports much of torch
start = time.perf_counter()
result = PGAIS(env={env}, seed={job.seed}).learn(total_episodes={job.episodes}).estimate()
print(json.dumps(result.to_dict() | dict(seconds=round(time.perf_counter() - start, 3), warnings=[], suggestions=[])))
"""


def measure(released: Path, job: Job) -> Row:
    library = released if job.options["library"] == RELEASE else PROJECT
    return job._asdict() | json.loads(last_line_of(SCRIPT.format(env=CASES[job.problem][1], job=job), library))


def cells(theirs: Summary, ours: Summary) -> list[object]:
    if not len(ours) or len(ours) != len(theirs):
        return ["not run"] * 5
    return [
        len(ours),
        " and ".join(f"{np.median(one.seconds):.1f}" for one in (theirs, ours)),
        f"{np.median(ours.seconds / theirs.seconds):.2f}",
        " and ".join(f"{np.sqrt(np.mean(one.relative_errors**2)):.2%}" for one in (theirs, ours)),
        " and ".join(f"{one.mean_error:.2%}" for one in (theirs, ours)),
    ]


def main() -> None:
    setup = command_line(__doc__)
    store = Store(setup, "release")
    jobs = {
        name: [trials(name, "PGAIS", *((300, 1) if setup.quick else sizes), library=one) for one in LIBRARIES]
        for name, (_, _, *sizes) in CASES.items()
    }
    with released_library() as released:
        store.run((job for groups in jobs.values() for group in groups for job in group), partial(measure, released))
    rows = [
        [title, f"{episodes:,}", *cells(*(Summary(store.rows(group), truth_of(name)) for group in jobs[name]))]
        for name, (title, _, episodes, _) in CASES.items()
    ]
    header = ["Problem", "Episodes", "Seeds", "Seconds", "Ratio of seconds", "Standard error", "Mean error"]
    publish(setup.page("speed.md"), "release", table(header, rows))


if __name__ == "__main__":
    main()
