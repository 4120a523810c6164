"""Benchmark results know the source that they came from."""

import json

import pytest

from benchmarks import provenance
from benchmarks.preset_check import PresetStore, agree_with_release, short_run
from benchmarks.runs import Job, Setup
from benchmarks.store import StaleResults, Store, measured_once
from benchmarks.tables import publish

JOB = Job("walk", "CEM", 400, 1000, {"preset": "paper"})
FILES = {
    "algorithms/a.py": "RATE = 1\n",
    "algorithms/cli/b.py": "",
    "benchmarks/measure.py": "from benchmarks import problem\n",
    "benchmarks/problem.py": "from examples.system import make\n",
    "benchmarks/other.py": "",
    "examples/system.py": "",
}


@pytest.mark.parametrize(
    ("name", "added", "changes"),
    [
        ("algorithms/a.py", "RATE = 2\n", True),
        ("examples/system.py", "SIZE = 2\n", True),
        ("algorithms/a.py", "\n# why\n", False),
        ("examples/system.py", '"""What it is."""\n', False),
        ("algorithms/cli/b.py", "WIDTH = 2\n", False),
        ("benchmarks/other.py", "SIZE = 2\n", False),
    ],
)
def test_a_digest_follows_the_code_that_measures_and_nothing_else(name, added, changes, tmp_path):
    digests = set()
    for project, files in ((tmp_path / "a", FILES), (tmp_path / "b", FILES | {name: FILES[name] + added})):
        for path, text in files.items():
            (project / path).parent.mkdir(parents=True, exist_ok=True)
            (project / path).write_text(text)
        digests.add(provenance.source_of(project / "benchmarks/measure.py", project))
    assert len(digests) == 1 + changes


def fresh_row(job):
    return job._asdict() | {"probability": 0.5}


def test_a_stale_run_is_refused_and_then_replaced(tmp_path):
    path = tmp_path / "runs.jsonl"
    path.write_text(json.dumps(JOB._asdict() | {"probability": 0.1, "source": "other"}) + "\n")
    store = Store(path)
    store.run([JOB], 0)
    with pytest.raises(StaleResults, match="other source"):
        store.rows([JOB])
    store.run([JOB], 1, fresh_row)
    assert [row["probability"] for row in Store(path).rows([JOB])] == [0.5]
    assert len(path.read_text().splitlines()) == 1


@pytest.mark.parametrize(
    ("then", "now", "kept"),
    [(True, True, True), (False, True, False), (True, False, False), (False, False, False), (None, True, False)],
)
def test_a_run_of_the_preset_is_kept_only_where_both_sources_agree_with_the_release(then, now, kept, tmp_path):
    path = tmp_path / "preset.jsonl"
    key = short_run(JOB).key
    checks = {Store(path).source: {key: now}, "other": {} if then is None else {key: then}}
    (tmp_path / "preset_checks.json").write_text(json.dumps(checks))
    assert PresetStore(path).is_current(JOB._asdict() | {"source": "other"}) == kept


@pytest.mark.thorough
def test_the_preset_agrees_with_the_release_and_the_defaults_do_not():
    jobs = [Job("continuous", "PGAIS", 1_000, 0, options) for options in ({"preset": "paper"}, {})]
    assert agree_with_release(jobs, 1) == [True, False]


def test_a_single_measurement_is_kept_only_for_its_source(tmp_path):
    def measured(value, n_processes):
        return measured_once(
            "speed", provenance.source_of(__file__), Setup(True, n_processes, tmp_path, tmp_path), lambda: value
        )

    assert [measured(1, 1), measured(2, 1), measured(3, 0)] == [1, 1, 1]
    (tmp_path / "speed.json").write_text(json.dumps({"source": "other", "measured": 1}))
    with pytest.raises(StaleResults):
        measured(4, 0)
    assert measured(5, 1) == 5


def test_tables_from_other_source_are_listed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"<!-- old -->\n{provenance.STAMP.format('other')}\n<!-- /old -->\n")
    publish(page, "new", "a table")
    assert provenance.outdated_tables(tmp_path) == ["page.md: old"]
