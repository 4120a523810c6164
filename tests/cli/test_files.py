"""The command loses nothing, and mixes nothing."""

import json
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from algorithms import MonteCarlo
from algorithms.run import keywords
from tests.cli.test_cli import call
from tests.problems import Drift

PROBLEM = """
from tests.problems import Drift
from tests.simulation.test_crashes import Fragile
from tests.simulation.test_probes import Noisy

def make(gain=1.0, mode=(1, 2), extra=None):
    return Drift(gain if mode == (1, 2) else 100.0)

def twin():
    return Drift()

def other():
    return Drift(2.0)

def fragile():
    return Fragile(5.0)

def noisy():
    return Noisy()

def other_noisy():
    return Noisy(gain=1.01)
"""


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    Path("problem.py").write_text(PROBLEM)
    return lambda words: call(capfd, *words.split())


def start(function="make", episodes=300):
    return f"estimate problem.py:{function} --algo mc --episodes {episodes} --seed 1 --json"


RESUME = "estimate --resume run.zip --episodes 300 --json"


def n_saved(path="run.zip"):
    return MonteCarlo.load(path).estimate().n_episodes


scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text() | st.binary()
literals = st.recursive(
    scalars | st.complex_numbers(allow_nan=False),
    lambda parts: st.lists(parts) | st.tuples(parts, parts) | st.dictionaries(scalars, parts) | st.sets(scalars),
    max_leaves=6,
)


@given(literals)
def test_any_literal_comes_back_as_it_was(value):
    again = keywords.decode(json.loads(json.dumps(keywords.encode(value))))
    assert (again, type(again)) == (value, type(value))


@pytest.mark.parametrize("extra", ["{1,2}", "{1:(2,3)}", "1e999", "b'x'"])
def test_keywords_keep_their_types_through_a_resume(command, extra):
    command(f"{start()} --env-kwarg mode=(1,2) --env-kwarg extra={extra} --save run.zip")
    assert command(RESUME)[0] == 0
    result = json.loads(command(f"{RESUME} --env-kwarg extra={extra} --env-kwarg gain=1.0")[1])
    assert result["n_episodes"] == 900
    assert result["probability"] == pytest.approx(Drift.TRUTH, abs=4 * result["standard_error"])


@pytest.mark.parametrize(
    ("first", "again", "words"),
    [
        ("make", "--env-kwarg gain=100", "no keyword gain"),
        ("make", "--env-kwarg extra=1 --no-probe", "no keyword extra"),
        ("make --env-kwarg extra=(1,)", "--env-kwarg extra=[1]", "extra=(1,)"),
        ("make", "problem.py:other", "another simulator"),
        ("noisy", "problem.py:other_noisy", "another problem"),
    ],
)
def test_a_resume_refuses_another_problem(command, first, again, words):
    command(f"{start(first, 5)} --save run.zip")
    before = Path("run.zip").read_bytes()
    code, _, err = command(f"{RESUME} {again}")
    assert (code, Path("run.zip").read_bytes()) == (1, before)
    assert words in err


def test_a_resume_takes_the_same_problem_by_another_name_but_not_an_edited_file(command):
    command(f"{start(episodes=5)} --save run.zip")
    assert command(f"{RESUME} problem.py:twin")[0] == 0
    Path("problem.py").write_text(PROBLEM.replace("Drift()", "Drift(1.25)"))
    assert "--no-probe" in command(RESUME)[2]
    assert (command(f"{RESUME} --no-probe")[0], n_saved()) == (0, 605)


@pytest.mark.parametrize(
    "words",
    [
        "report run.zip --out run.zip",
        "report run --out link.html",
        "report run.zip --out copy.zip",
        "replay run.zip --out link.gif",
        f"{RESUME} --report ./run.zip",
        f"{RESUME} --report problem.py",
        f"{start()} --save problem.py",
        f"{start()} --save new --report new.zip",
    ],
)
def test_no_output_replaces_an_input_or_a_run(command, words):
    command(f"{start(episodes=50)} --save run.zip")
    Path("copy.zip").write_bytes(Path("run.zip").read_bytes())
    for name in ("link.html", "link.gif"):
        Path(name).symlink_to("run.zip")
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    assert command(words)[:2] == (1, "")
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


def test_saving_onto_another_run_moves_it_aside_and_follows_a_link(command):
    Path("store").mkdir()
    Path("run.zip").symlink_to("store/real.zip")
    messages = [command(f"{start(episodes=n)} --save run.zip --checkpoint-seconds 1e-9")[2] for n in (1, 2, 3)]
    assert ["moved" in message for message in messages] == [False, True, True]
    assert "moved" not in command(f"{RESUME} --save store/real.zip")[2]
    assert Path("run.zip").is_symlink()
    assert [n_saved(f"store/{name}.zip") for name in ("real.1", "real.2", "real")] == [1, 2, 303]


def failing_saves(monkeypatch, error, n_failures):
    save, calls = MonteCarlo.save, iter(range(10**6))

    def save_or_fail(model, path):
        if next(calls) < n_failures:
            raise error
        save(model, path)

    monkeypatch.setattr(MonteCarlo, "save", save_or_fail)


def test_a_checkpoint_that_cannot_be_written_warns_once(command, monkeypatch):
    failing_saves(monkeypatch, OSError("No space left on device"), 2)
    code, _, err = command(f"{start(episodes=500)} --save run.zip --checkpoint-seconds 1e-9")
    assert (code, err.count("No space left"), n_saved()) == (0, 1, 500)


@pytest.mark.parametrize(("error", "code"), [(OSError("No space left on device"), 1), (KeyboardInterrupt(), 130)])
def test_a_failed_or_interrupted_save_still_prints_the_result(command, monkeypatch, error, code):
    failing_saves(monkeypatch, error, 1)
    returned, out, err = command(f"{start()} --save run.zip")
    assert (returned, json.loads(out)["n_episodes"]) == (code, 300)
    if code == 1:
        assert n_saved(err.split("It is in ")[1].split()[0]) == 300


def test_a_crash_can_be_bounded_and_replayed(command):
    code, out, err = command(f"{start('fragile', 9_000)} --save run.zip")
    assert (code, out) == (1, "")
    assert "--on-error bound" in err
    code, out, _ = command(f"{start('fragile', 1_500)} --save run.zip --on-error bound")
    assert (code, json.loads(out)["n_undecided"] > 0) == (0, True)
    assert command("replay run.zip --undecided")[:2] == (
        0,
        "Reproduced: it raises FloatingPointError: the solver diverged, as recorded.\n",
    )
