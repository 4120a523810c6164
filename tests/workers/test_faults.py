"""Workers that die, hang, or cannot say what went wrong."""

import os
import signal
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from algorithms import MonteCarlo
from algorithms.estimation.doubts import REDRAWN, SAME_NOISE
from algorithms.simulation.workers import pool
from benchmarks.problems.fragile import Sum, Waiting, hang, segfault
from tests.problems import Drift, thorough
from tests.processes import soon
from tests.simulation.test_crashes import SeededOnce
from tests.simulation.test_timeout import Elsewhere, Struck, seed_of
from tests.workers.test_workers import shut_ray_down  # noqa: F401

pytestmark = [pytest.mark.xdist_group("ray"), pytest.mark.filterwarnings("ignore:An episode is undecided")]


def model_of(env, n_workers=1, **options):
    return MonteCarlo(env=env, seed=0, n_workers=n_workers, **options)


def scores(model):
    return model.record.to_arrays()["scores"]


def pids_in(folder):
    return {int(path.name) for path in folder.iterdir()} - {os.getpid()}


@pytest.mark.parametrize(("trouble", "timeout"), [(segfault, None), thorough(hang, 1)], ids=["segfault", "hang"])
def test_an_episode_that_always_takes_its_process_down_is_one_undecided_episode(trouble, timeout):
    with model_of(partial(Struck, trouble), on_error="bound", episode_timeout=timeout) as model:
        result = model.learn(total_episodes=300).estimate()
    sound = scores(model_of(Drift, 0).learn(total_episodes=300))
    assert np.flatnonzero(scores(model) != sound).tolist() == [45] and result.reliable
    assert [one.seed for one in model.failures(kind="undecided")] == [seed_of(45)]


class Unseeded(Sum):
    """Ignores its seed. Half its failures take the process down, once the probes are over."""

    def step(self, action):
        observation, score, *rest = super().step(action + np.random.default_rng().normal(0, 0.1))
        if score > self.failure_threshold and self.np_random_seed in map(seed_of, range(40)) and int(1e3 * score) % 2:
            segfault()
        return observation, score, *rest


@pytest.mark.filterwarnings("ignore:The same seed")
@pytest.mark.parametrize("timeout", [None, thorough(60)])
def test_a_crash_is_never_drawn_again_without_a_word(timeout):
    with model_of(partial(Unseeded, 0.8), on_error="bound", episode_timeout=timeout) as model:
        result = model.learn(total_episodes=100).estimate()
    assert result.n_undecided and (REDRAWN.warning in result.warnings) == (timeout is None)


def test_idle_deaths_are_charged_to_no_job_and_workers_start_once(tmp_path, monkeypatch):
    monkeypatch.setattr(pool.Pool, "_charge", lambda *_: pytest.fail("A job was charged."))
    with model_of(partial(Elsewhere, tmp_path), 2) as model:
        model.estimate(n_episodes=200)
        first = pids_in(tmp_path)
        model.learn(total_episodes=200)
        assert pids_in(tmp_path) == first and len(first) == 2
        for pid in first:
            os.kill(pid, signal.SIGKILL)
        assert soon(lambda: not any(Path(f"/proc/{pid}").exists() for pid in first))
        assert model.learn(total_episodes=200, reset_num_timesteps=False).estimate().n_episodes == 400
    assert pids_in(tmp_path) == first  # the others have closed their environments


class Unpicklable(Exception):
    def __init__(self, code, words):
        super().__init__(f"{words} ({code})")
        self.lock = threading.Lock()


def give_up():
    raise Unpicklable(7, "no convergence")


def test_an_exception_that_cannot_be_pickled_keeps_its_name_and_words():
    with model_of(partial(Struck, give_up)) as model, pytest.raises(RuntimeError, match=r"convergence \(7\)") as raised:
        model.learn(total_episodes=100)
    assert type(raised.value).__name__ == "Unpicklable" and "episode 45" in raised.value.__notes__[-1]


def hang_once(marker):
    if not marker.exists():
        marker.touch()
        hang()


@pytest.mark.thorough
def test_a_silent_worker_is_replaced(tmp_path, monkeypatch):
    with model_of(partial(Struck, partial(hang_once, tmp_path / "hung")), episodes_per_batch=40) as model:
        model.learn(total_episodes=40)
        deadline = pool.Pool._deadline
        hurried = lambda own, call: call.began + 5 if not own.is_guarded else deadline(own, call)  # noqa: E731
        monkeypatch.setattr(pool.Pool, "_deadline", hurried)
        model.learn(total_episodes=40, reset_num_timesteps=False)
    assert (tmp_path / "hung").exists()
    assert np.array_equal(scores(model), scores(model_of(Drift, 0, episodes_per_batch=40).learn(total_episodes=80)))


class Changing(Drift):
    """On a worker, pays double once a file is there, and dies the first time that it does."""

    def __init__(self, folder, driver):
        super().__init__()
        self.folder, self.driver = folder, driver

    def pay(self, action):
        if os.getpid() == self.driver or not (self.folder / "changed").exists():
            return action[0]
        if not (self.folder / "died").exists():
            (self.folder / "died").touch()
            segfault()
        return 2 * action[0]


def test_a_death_in_the_last_check_hides_no_change(tmp_path):
    def change(locals_, _):
        (tmp_path / "changed").touch()
        return True

    with model_of(partial(Changing, tmp_path, os.getpid()), episodes_per_batch=100) as model:
        result = model.learn(total_episodes=100, callback=change).estimate()
    assert (tmp_path / "died").exists() and any("changed" in warning for warning in result.warnings)


def test_small_batches_of_unequal_episodes_are_shared_and_come_out_the_same(monkeypatch):
    sizes, submit = [], pool.Pool._submit

    def noted(own, worker, job):
        sizes.extend([job.n_episodes] if job and job.method == "collect" else [])
        submit(own, worker, job)

    monkeypatch.setattr(pool.Pool, "_submit", noted)
    with model_of(partial(Waiting, 0.1, 0.003), 2, episodes_per_batch=32) as model:
        model.learn(total_episodes=64)
    here = model_of(partial(Waiting, 0.1, 0), 0, episodes_per_batch=32).learn(total_episodes=64)
    assert np.array_equal(scores(model), scores(here)) and sum(sizes) == 64 and max(sizes) <= 16


@pytest.mark.filterwarnings("ignore:The same seed")
@pytest.mark.parametrize("seed", [0, thorough(None)])
def test_workers_that_all_draw_the_same_noise_are_no_sample(seed):
    with model_of(partial(SeededOnce, seed), 2) as model:
        assert model.learn(total_episodes=600).estimate().warnings == (SAME_NOISE.warning,) * (seed is not None)


@pytest.mark.thorough
def test_each_worker_runs_one_instance_and_this_process_one_more(tmp_path):
    with model_of(partial(Elsewhere, tmp_path), 2, n_envs=1, episode_timeout=60) as model:
        model.learn(total_episodes=200)
        assert len(list(tmp_path.iterdir())) == 3
    assert not list(tmp_path.iterdir())
