"""The exit code 0 means that a reliable result was printed, whatever the simulator does."""

import json
import os
import signal
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
from scipy import stats

from algorithms import MonteCarlo, Run
from rare_gym import LimitState, check_problem
from tests.cli.test_cli import call
from tests.problems import ROOT, Drift, assert_agrees, counted, pushed, thorough

PROBLEM = """
import atexit, ctypes, os, signal, sys
from benchmarks.problems.fragile import hang, segfault
from tests.problems import Drift

class Troubled(Drift):
    def step(self, action):
        if self.n_resets > 30:
            {step}
        return super().step(action)

    def close(self):
        {close}

{module}
"""


@pytest.fixture
def words(tmp_path):
    def write(step="pass", close="pass", module=""):
        (tmp_path / "problem.py").write_text(PROBLEM.format(step=step, close=close, module=module))
        return ["estimate", f"{tmp_path}/problem.py:Troubled", "--algo", "mc", "--seed", "0", "--episodes", "2000"]

    return write


def command(words):
    return [sys.executable, "-m", "algorithms.cli", *map(str, words)]


@pytest.mark.parametrize(
    "trouble",
    [
        {"step": "sys.exit()"},
        {"step": "raise SystemExit(0)"},
        {"step": "raise GeneratorExit"},
        {"module": "sys.exit(0)"},
        {"module": "Troubled.__init__ = lambda self: sys.exit()"},
        {"module": "Troubled.nominal = staticmethod(lambda observation: sys.exit())"},
    ],
    ids=str,
)
def test_an_exit_from_python_is_an_error(trouble, words, capfd):
    code, out, err = call(capfd, *words(**trouble))
    assert (code, out) == (1, "") and "rare-gym: error" in err


@pytest.mark.filterwarnings("ignore:An environment could not be closed")
@pytest.mark.parametrize(
    "trouble",
    [{"close": "sys.exit()"}, {"step": "sys.stdout = sys.stderr"}, {"step": "os.dup2(2, 1)"}],
    ids=str,
)
def test_the_verdict_is_printed_whatever_becomes_of_the_simulator_afterwards(trouble, words, capfd):
    code, out, _ = call(capfd, *words(**trouble), "--fail-above", 1e-3)
    assert code == 4 and "Failure probability" in out


@pytest.mark.parametrize(
    ("trouble", "code"),
    [
        ({"step": "os._exit(0)"}, 1),
        thorough({"step": "ctypes.CDLL(None).exit(0)"}, 1),
        thorough({"step": "os.kill(os.getpid(), signal.SIGSEGV)"}, 1),
        ({"module": "atexit.register(os._exit, 0)"}, 4),
    ],
    ids=str,
)
def test_an_exit_that_python_cannot_catch(trouble, code, words):
    done = subprocess.run(
        command([*words(**trouble), "--fail-above", 1e-3]), capture_output=True, text=True, timeout=120
    )
    assert done.returncode == code and ("before there was a verdict" in done.stderr) == (code == 1)


@pytest.mark.parametrize(("step", "said"), [("segfault()", "Segmentation fault"), ("hang()", "hung beyond")])
def test_a_segfault_or_a_hang_leaves_the_checkpoint_and_names_the_episodes(step, said, words, tmp_path, started):
    flags = ["--max-seconds", 5, "--n-envs", 1, "--no-probe", "--checkpoint-seconds", 1e-9, "--save", tmp_path / "run"]
    done = subprocess.run(command([*words(step), *flags]), capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (1, "") and said in done.stderr and "episode 30 (reset seed" in done.stderr
    assert 0 < Run.load(tmp_path / "run.zip").estimate().n_episodes <= 30


def test_with_a_time_limit_the_episode_is_found_replayed_and_bounded(words, tmp_path, capfd, started):
    run = tmp_path / "run.zip"
    flags = words(module="Troubled.pay = lambda self, action: segfault() if action[0] > 3 else action[0]")
    code, _, err = call(capfd, *flags, "--episode-timeout", 30, "--no-probe", "--save", run)
    assert code == 1 and "Segmentation fault" in err and "reset seed" in err
    code, out, _ = call(capfd, "replay", run, "--undecided")
    assert code == 0 and "Segmentation fault" in out
    code, out, _ = call(capfd, "estimate", "--resume", run, "--on-error", "bound", "--episodes", 2000, "--json")
    assert code == 0 and json.loads(out)["n_undecided"] > 0


def test_the_installed_command_is_the_supervised_one():
    assert '"algorithms.cli.supervisor:command"' in (ROOT / "pyproject.toml").read_text()


@pytest.mark.parametrize("number", [signal.SIGTERM, thorough(signal.SIGKILL)])
def test_a_signal_to_the_group_is_heard_once_and_a_kill_leaves_no_process(number, words, tmp_path):
    run = tmp_path / "run.zip"
    flags = ["--episodes", "1e8", "--json", "--save", run, "--checkpoint-seconds", 0.1]
    with subprocess.Popen(command([*words(), *flags]), stdout=subprocess.PIPE, start_new_session=True) as process:
        deadline = time.monotonic() + 120
        while not run.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        (os.kill if number == signal.SIGKILL else os.killpg)(process.pid, number)
        out = process.communicate(timeout=60)[0]  # which waits for the child too
    if number == signal.SIGTERM:
        assert (process.returncode, json.loads(out)) == (130, Run.load(run).estimate().to_dict())
    assert Run.load(run).estimate().n_episodes


def exits_above_2(value):
    return sys.exit() if np.max(value) > 2 else value


class Exiting(Drift):
    def pay(self, action):
        return exits_above_2(action[0])


EXITING = {
    "step": partial(Exiting, horizon=1),
    "risk": partial(pushed, risk=lambda obs, *_: exits_above_2(obs[0]), horizon=1),
    "margin": partial(LimitState, lambda x: 2 - exits_above_2(x[:, 0]), [stats.norm()], vectorized=True),
}


@pytest.mark.filterwarnings("ignore:An episode is undecided")
@pytest.mark.parametrize("where", EXITING)
def test_in_the_library_an_exit_is_a_crash_like_any_other(where):
    with pytest.raises(RuntimeError, match=r"called sys\.exit\(\)"):
        counted(EXITING[where])
    with pytest.raises(RuntimeError, match=r"called sys\.exit\(\)"):
        check_problem(EXITING[where], n_episodes=300)
    model = MonteCarlo(env=EXITING[where], on_error="bound", seed=0).learn(total_episodes=5_000)
    assert_agrees(model.estimate(), stats.norm.sf(2))
    assert model.replay(model.failures(1, "undecided")[0]).reproduced


def test_an_exit_by_a_signals_handler_is_no_crash():
    class Signalled(Drift):
        def pay(self, action):
            return signal.raise_signal(signal.SIGUSR1) or 0.0

    before = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(7))
    try:
        with pytest.raises(SystemExit, match="7"):
            counted(Signalled, on_error="bound")
    finally:
        signal.signal(signal.SIGUSR1, before)
