"""Simulators that hang, or take their process down."""

import os
import random
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS, MonteCarlo, Run
from algorithms.simulation.seeds import ResetSeeds
from benchmarks.problems.fragile import Sum, Treacherous, hang, segfault
from rare_gym import LimitState
from rare_gym.envs.walk import Walk
from tests.problems import ROOT, Drift, Streak, assert_agrees, pushed, saved, short_walk, thorough
from tests.processes import soon
from tests.serving.test_simulator_noise import from_anywhere
from tests.surrogates import problems as surrogates

pytestmark = [pytest.mark.filterwarnings("ignore:An episode is undecided"), pytest.mark.usefixtures("started")]
AMPLE = 60.0  # seconds, where nothing hangs
TROUBLES = {"segfault": (segfault, "Segmentation fault"), "hang": (hang, "episode_timeout=1 ")}


def counted(env, episodes=200, **options):
    with MonteCarlo(env=env, seed=0, **{"episode_timeout": AMPLE, "on_error": "bound"} | options) as model:
        return model.learn(total_episodes=episodes)


def seed_of(episode):
    return int(ResetSeeds().scattered(0, episode + 1)[-1])


class Struck(Drift):
    """Meets its trouble in one episode, at a step or at the reset."""

    def __init__(self, trouble, episode=45, step=2):
        super().__init__()
        self.trouble, self.fatal = trouble, (seed_of(episode), step)

    def observe(self):
        if (self.np_random_seed, self.t) == self.fatal:
            self.trouble()
        return super().observe()


def test_a_tenth_of_the_failures_segfault_and_a_tenth_hang(started):
    with PGAIS(env=partial(Treacherous, 1e-3), seed=0, episode_timeout=0.5, on_error="bound") as model:
        result = model.learn(total_episodes=1_250).estimate()
        assert started()
    assert not started()
    assert_agrees(result, 1e-3)
    low, high = model.estimate(confidence=0.9999).interval
    assert low < 0.8e-3 and high > 1e-3
    assert abs(result.n_undecided / result.n_failures - 0.2) < 4 * np.sqrt(0.16 / result.n_failures)
    errors = {one.error.partition(":")[0] for one in model.failures(100, kind="undecided")}
    assert errors == {"SimulatorDied", "EpisodeTimeout"}


@pytest.mark.parametrize("kind", TROUBLES)
def test_the_episode_is_named_and_replays_and_the_run_goes_on_from_it(kind):
    trouble, words = TROUBLES[kind]
    env, options = partial(Struck, trouble), {"episodes_per_batch": 40}
    with MonteCarlo(env=env, seed=0, episode_timeout=1, **options) as model:
        with pytest.raises(RuntimeError, match=words) as raised:
            model.learn(total_episodes=80)
        assert f"episode 45 (reset seed {seed_of(45)}), step 2" in raised.value.__notes__[-1]
        assert model.estimate().n_episodes == 40 and not model.estimate().reliable
        (fatal,) = Run.load(saved(model)).failures(kind="undecided")
        assert fatal.seed == seed_of(45) and words in str(model.replay(fatal).error)
    with MonteCarlo.load(saved(model), env, on_error="bound") as resumed:
        resumed.learn(total_episodes=40, reset_num_timesteps=False)
    scores, sound = resumed.record.batches[1].scores, counted(Drift, 80, episode_timeout=None, **options).record
    assert np.flatnonzero(scores != sound.batches[1].scores).tolist() == [5] and scores[5] == np.inf
    assert len(resumed.failures(kind="undecided")) == 1


@pytest.mark.parametrize("trouble", [segfault, partial(os._exit, 0)], ids=["segfault", "exit"])
def test_a_death_in_a_reset_is_one_undecided_episode(trouble):
    (undecided,) = counted(partial(Struck, trouble, step=0)).failures(kind="undecided")
    assert undecided.seed == seed_of(45)


class Crawling(Drift):
    def pay(self, action):
        time.sleep(0.4 * (self.np_random_seed == seed_of(3)))
        return action[0]


def test_the_limit_is_on_an_episodes_own_steps_together():
    (undecided,) = counted(Crawling, 40, episode_timeout=1).failures(kind="undecided")
    assert undecided.seed == seed_of(3) and len(undecided.disturbances) == 3


def start_a_program_and(trouble, leaves):
    subprocess.Popen(["sleep", "777"], start_new_session=leaves)
    trouble()


@pytest.mark.parametrize(("trouble", "leaves"), [(hang, False), (segfault, True)], ids=["hang", "a daemon"])
def test_what_an_episode_started_ends_with_it(trouble, leaves, started):
    env = partial(Struck, partial(start_a_program_and, trouble, leaves))
    with MonteCarlo(env=env, seed=0, episode_timeout=1, on_error="bound") as model:
        assert model.learn(total_episodes=60).estimate().n_undecided == 1
        assert started() and soon(lambda: not any("777" in line for line in started()), 5)


ABANDONING = """
from functools import partial
from algorithms import MonteCarlo
from tests.simulation.test_timeout import Struck, hang, start_a_program_and
MonteCarlo(env=partial(Struck, partial(start_a_program_and, hang, True)), seed=0, episode_timeout=600).learn(1_000)
"""


@pytest.mark.thorough
def test_nothing_outlives_a_process_that_is_killed(started):
    with subprocess.Popen([sys.executable, "-c", ABANDONING], cwd=ROOT) as process:
        hangs = soon(lambda: any(line.startswith("sleep") for line in started()), 120)
        process.kill()
    assert hangs and soon(lambda: not started())


class Elsewhere(Drift):
    """Leaves a file for each process that it runs in, and removes it when it is closed."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def observe(self):
        (self.folder / str(os.getpid())).touch()
        return super().observe()

    def close(self):
        (self.folder / str(os.getpid())).unlink(missing_ok=True)


def test_nothing_runs_in_this_process_and_an_idle_death_is_charged_to_no_episode(tmp_path):
    with PGAIS(env=partial(Elsewhere, tmp_path), seed=0, episode_timeout=AMPLE, n_envs=3) as model:
        model.learn(total_episodes=125).replay()
        pids = [int(path.name) for path in tmp_path.iterdir()]
        assert len(pids) == 3 and os.getpid() not in pids
        for pid in pids:
            (tmp_path / str(pid)).unlink()
            os.kill(pid, signal.SIGKILL)
        assert soon(lambda: all(Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z" for pid in pids))
        assert model.learn(total_episodes=125, reset_num_timesteps=False).estimate().n_undecided == 0
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("env", "options"),
    [
        (Streak, {}),
        (short_walk, {}),
        (from_anywhere, {}),
        thorough(Drift(), {}),
        thorough(pushed, {}),
        thorough("AdversarialPendulumContinuous-v0", {}),
        thorough(partial(LimitState, lambda x: 3 - x.sum(), [stats.norm()] * 2), {}),
        (surrogates.either_way, {"surrogate": "learned", "surrogate_episodes": 500}),
    ],
    ids=["plain", "batched", "served", "instance", "wrapped", "id", "limit state", "surrogate"],
)
def test_a_limit_that_is_never_reached_changes_nothing(env, options):
    results = []
    for timeout in (None, AMPLE):
        with PGAIS(env=env, seed=0, episode_timeout=timeout, **options) as model:
            model.learn(total_episodes=60 if options else 375)
        results.append((model.estimate().to_dict(), model.record.to_arrays()["scores"].tolist()))
    assert results[0] == results[1]


class DyingWalk(Walk):
    def advance(self, states, actions):
        states, rewards, ended = super().advance(states, actions)
        return segfault() if (rewards > 2.5).any() else (states, rewards, ended)


def margin(x):
    return hang() if x[0] > 2.5 else 2 - x[0]


@pytest.mark.parametrize(
    ("env", "sound", "limit"),
    [
        (partial(DyingWalk, 2, failure_threshold=2.0), partial(Walk, 2, failure_threshold=2.0), 2.5),
        (partial(LimitState, margin, [stats.norm()]), partial(LimitState, lambda x: 2 - x[0], [stats.norm()]), 0.5),
    ],
    ids=["batched", "limit state"],
)
def test_the_rows_at_fault_are_found_in_a_batch(env, sound, limit):
    scores = counted(env, 400, episode_timeout=1, probe=False).record.to_arrays()["scores"]
    expected = counted(sound, 400, episode_timeout=None).record.to_arrays()["scores"]
    assert (expected > limit).any() and np.array_equal(scores, np.where(expected > limit, np.inf, expected))


class Unseeded(Sum):
    def step(self, action):
        observation, _, *rest = super().step(action)
        return segfault() if random.random() < 0.05 else (observation, np.random.normal(), *rest)


@pytest.mark.filterwarnings("ignore:The same seed")
def test_a_new_process_does_not_repeat_the_noise_of_the_last():
    scores = counted(Unseeded, 300).record.to_arrays()["scores"]
    assert len(set(decided := scores[np.isfinite(scores)])) == len(decided)
    assert stats.binomtest(len(decided), 300, 0.95**4).pvalue > 1e-4


@pytest.mark.parametrize(
    ("env", "timeout", "words"),
    [
        (Drift, 0, "episode_timeout"),
        (segfault, 1, "could not be made in a process of its own.*Segmentation"),
        (gym.vector.SyncVectorEnv([Drift]), 1, "function that makes"),
    ],
)
def test_what_cannot_be_guarded_is_refused(env, timeout, words):
    with pytest.raises(ValueError, match=words):
        MonteCarlo(env=env, episode_timeout=timeout)
