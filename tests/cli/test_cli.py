import json
import signal
import subprocess
import sys
import time
from functools import partial

import gymnasium as gym
import pytest
from PIL import Image

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from algorithms.cli import main
from tests.problems import CONTINUOUS, WALK, short_walk

SHORT = [WALK, "--env-kwarg", "horizon=4", "--env-kwarg", "failure_threshold=3.0", "--seed", "0"]


def call(capfd, *args):
    try:
        code = main(list(map(str, args)))
    except SystemExit as stop:
        code = stop.code
    return code, *capfd.readouterr()


@pytest.mark.parametrize(
    ("flags", "algorithm", "options"),
    [
        ([], PGAIS, {}),
        (["--algo", "vb", "--proposals", "2"], VBAIS, {"n_proposals": 2}),
        (["--algo", "cem", "--preset", "paper"], CEM, {"preset": "paper"}),
        (["--algo", "mc"], MonteCarlo, {}),
    ],
)
def test_json_is_the_librarys_result(capfd, flags, algorithm, options):
    code, out, _ = call(capfd, "estimate", *SHORT, "--episodes", 400, "--json", *flags)
    assert (
        json.loads(out) == algorithm(env=short_walk(), seed=0, **options).learn(total_episodes=400).estimate().to_dict()
    )
    assert code == 3


def test_reliable_result_on_an_error_target(capfd):
    code, out, _ = call(capfd, "estimate", *SHORT, "--target-relative-error", 0.05, "--max-seconds", 600)
    assert code == 0
    assert "95% interval" in out
    assert "target_relative_error" in out


def test_the_gate_goes_by_the_upper_end_and_needs_a_reliable_result(capfd):
    result = MonteCarlo(env=short_walk(), seed=0).learn(total_episodes=100_000).estimate()
    low, high = result.interval
    command = "estimate", *SHORT, "--algo", "mc", "--json", "--episodes"
    result.assert_below(high)
    assert call(capfd, *command, 100_000, "--fail-above", high)[0] == 0
    for limit, words in ((0.999 * high, "may be above"), (0.999 * low, "is above")):
        with pytest.raises(AssertionError, match=words):
            result.assert_below(limit)
        code, out, err = call(capfd, *command, 100_000, "--fail-above", limit)
        assert (code, json.loads(out)) == (4, result.to_dict())
        assert words in err
    assert [call(capfd, *command, 100, "--fail-above", limit)[0] for limit in (1, 1e-9)] == [3, 3]
    with pytest.raises(AssertionError, match="not reliable"):
        MonteCarlo(env=short_walk(), seed=0).learn(total_episodes=100).estimate().assert_below(1)
    with pytest.raises(ValueError, match="p must"):
        result.assert_below(float("nan"))


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["estimate", WALK, "--fail-above", "1e6"], "at most 1"),
        (["estimate", WALK, "--fail-above", "nan"], "at most 1"),
        (["estimate", "AdversarialPendulumContinous-v0"], f"Did you mean {CONTINUOUS}"),
        (["estimate", WALK, "--episode", "5"], "did you mean --episodes"),
        (["estimate", WALK, "--episodes", "0"], "at least 1"),
        (["estimate", WALK, "--algo", "ppo"], "pg"),
        (["estimate", WALK, "--algo", "mc", "--proposals", "2"], "Leave --proposals out"),
        (["estimate", CONTINUOUS, "--env-kwarg", "sigm=1"], "It takes: sigma"),
        (["estimate", CONTINUOUS, "--env-kwarg", "sigma"], "NAME=VALUE"),
        (["estimate", CONTINUOUS, "--env-kwarg", "sigma=0,2"], "sigma must be"),
        (["estimate", "CartPole-v1"], "AdversarialWrapper"),
        (["estimate", "absent.py:make"], "no file"),
        (["estimate", "examples.cartpole:make"], "make_problem"),
        (["estimate", WALK, "--save", "README.md/run.zip"], "cannot be written"),
        (["estimate"], "Name the environment"),
        (["report", "README.md"], "not a run saved by rare-gym"),
    ],
)
def test_a_mistake_gets_one_line_with_the_fix(capfd, args, words):
    code, out, err = call(capfd, *args)
    assert code in (1, 2)
    assert (out, len(err.splitlines())) == ("", 1)
    assert words in err


def test_help_imports_nothing_heavy():
    code = "import sys, algorithms.cli as cli; cli.build_parser().format_help(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_own_file_that_prints(capfd, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, gymnasium as gym\ndef make(horizon):\n    os.write(1, b'loud')\n"
        f"    return gym.make('{WALK}', horizon=horizon)"
    )
    _, out, _ = call(
        capfd, "estimate", f"{tmp_path}/mine.py:make", "--env-kwarg", "horizon=2", "--episodes", 30, "--json"
    )
    assert json.loads(out)["n_steps"] == 60


def test_save_resume_replay_and_report(capfd, tmp_path):
    run = tmp_path / "run.zip"
    call(capfd, "estimate", CONTINUOUS, "--env-kwarg", "sigma=0.8", "--episodes", 300, "--seed", 0, "--save", run)
    _, out, _ = call(capfd, "estimate", "--resume", run, "--episodes", 200, "--json", "--report", tmp_path / "a.html")
    assert (
        json.loads(out)["n_episodes"] == PGAIS.load(run, gym.make(CONTINUOUS, sigma=0.8)).estimate().n_episodes == 500
    )
    assert call(capfd, "estimate", "--resume", run, "--env-kwarg", "sigma=0.3")[0] == 1
    code, out, _ = call(capfd, "replay", run, "--out", tmp_path / "failure.gif")
    assert (code, out[:10]) == (0, "Reproduced")
    assert Image.open(tmp_path / "failure.gif").n_frames > 2
    assert call(capfd, "report", run, "--out", tmp_path / "b.html")[0] == 0
    assert (tmp_path / "a.html").read_text() == (tmp_path / "b.html").read_text()


def test_checkpoints_and_ctrl_c(tmp_path):
    run = tmp_path / "run.zip"
    flags = ["--episodes", "1e8", "--json", "--save", str(run), "--checkpoint-seconds", "0.1"]
    command = [sys.executable, "-m", "algorithms.cli", "estimate", *SHORT, *flags]
    # A shell's background job ignores SIGINT, and its children would inherit that.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=listen) as process:
        try:
            while not run.exists() and process.poll() is None:
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            result = json.loads(process.communicate(timeout=120)[0])
        finally:
            process.kill()
    assert (process.returncode, result["stop_reason"]) == (130, "interrupted")
    assert PGAIS.load(run).estimate().to_dict() == result
