"""Benchmark results name their commit, and stay until they are measured again."""

import json
import subprocess

import numpy as np
import pytest

from benchmarks.harness.provenance import UNKNOWN, current_commit
from benchmarks.harness.runs import Job, Setup
from benchmarks.harness.store import Store, measured_once
from benchmarks.harness.tables import Summary, publish
from benchmarks.studies import regression

JOBS = [Job("walk", "CEM", 400, seed, {}) for seed in (0, 1)]


def fresh_row(job):
    return job._asdict() | {"probability": 0.5}


def test_the_commit_follows_the_code_and_nothing_else(tmp_path):
    def commit(name):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("")
        for words in (["init"], ["add", "."], ["-c", "user.name=a", "-c", "user.email=a@a.example", "commit", "-m."]):
            subprocess.run(["git", *words], cwd=tmp_path, check=True, capture_output=True)
        return current_commit(tmp_path)

    assert current_commit(tmp_path) == UNKNOWN
    first = commit("algorithms/a.py")
    assert commit("benchmarks/runs.jsonl") == first != commit("benchmarks/b.py")
    (tmp_path / "algorithms/a.py").write_text("RATE = 2")
    assert current_commit(tmp_path).endswith("+changes")


@pytest.mark.parametrize(("again", "values", "named"), [(False, [0.1, 0.5], "s new, old"), (True, [0.5, 0.5], " new")])
def test_a_run_stays_until_it_is_measured_again_and_its_table_says_when(again, values, named, tmp_path):
    (tmp_path / "runs.jsonl").write_text(json.dumps(JOBS[0]._asdict() | {"probability": 0.1, "commit": "old"}) + "\n")
    setup = Setup(True, 1, tmp_path, tmp_path, again, "new")
    Store(setup, "runs").run(JOBS, fresh_row)
    assert [row["probability"] for row in Store(setup, "runs").rows(JOBS)] == values
    assert len((tmp_path / "runs.jsonl").read_text().splitlines()) == 2
    publish(setup.page("page.md"), "name", "a table")
    assert f"Measured on commit{named}." in (tmp_path / "page.md").read_text()


def test_a_single_measurement_stays_likewise(tmp_path):
    def measured(value, commit, again=False, n_processes=1):
        return measured_once("speed", Setup(True, n_processes, tmp_path, tmp_path, again, commit), lambda: value)

    with pytest.raises(SystemExit, match="--jobs 0"):
        measured(0, "a", n_processes=0)
    assert [measured(1, "a"), measured(2, "b"), measured(3, "a", True), measured(4, "b", True)] == [1, 1, 1, 4]


def made_up_runs(seed, size=1_000, seconds=10.0, machine=1.0, bias=0.0):
    noise = np.random.default_rng(seed).normal(size=(regression.N_SEEDS, 3)) * [0.01, 0.05, 0.05] + 1
    rows = [
        {"probability": p + bias, "standard_error": 0.01, "interval": [p + bias - 0.02, p + bias + 0.02]}
        | {"reliable": True, "effective_sample_size": size * s, "seconds": seconds * machine * t, "yardstick": machine}
        for p, s, t in noise
    ]
    return Summary(rows, 1.0)


@pytest.mark.parametrize(
    ("change", "marks"),
    [
        ({}, {}),
        ({"machine": 2.0}, {}),
        ({"size": 800}, {1: "WORSE"}),
        ({"seconds": 6.0}, {2: "better"}),
        ({"bias": -0.3}, {0: "WORSE", 3: "WORSE"}),
    ],
)
def test_what_moved_by_more_than_its_noise_is_marked(change, marks):
    cells = regression.compared(made_up_runs(0), made_up_runs(1, **change))
    assert {index: cell.split()[-1] for index, cell in enumerate(cells) if cell[-1].isalpha()} == marks
