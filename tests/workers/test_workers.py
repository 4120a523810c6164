"""On a real local Ray."""

import io
import os
import signal
import subprocess
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import ray
from scipy import stats

from algorithms import PGAIS
from algorithms.run.references import MAX_TRIED
from algorithms.simulation.cluster import connect
from algorithms.simulation.probes import FIRST_SEED
from algorithms.simulation.seeds import ResetSeeds
from benchmarks.problems.missions import Well
from rare_gym import InitialState
from tests.problems import Drift, counted, normal_sum, pushed, saved, sized, thorough
from tests.proposals.test_controls import latched
from tests.proposals.test_foresight import Seeded, learned
from tests.proposals.test_modes import SMALL
from tests.proposals.test_starts import has_chosen
from tests.proposals.test_tabular import Ledge
from tests.serving.test_simulator_noise import from_anywhere
from tests.simulation.test_crashes import Fragile
from tests.surrogates import problems as surrogates
from tests.wrapping.test_audit import place

pytestmark = pytest.mark.xdist_group("ray")


@pytest.fixture(scope="module", autouse=True)
def shut_ray_down():
    yield
    ray.shutdown()


class Fatal(gym.Wrapper):
    """Kills its own worker process at one episode: once if there is a marker file to leave, else always."""

    def __init__(self, seed, marker=None, error=None):
        super().__init__(normal_sum())
        self.fatal_seed, self.marker, self.error = seed, marker, error

    def reset(self, *, seed=None, options=None):
        if seed == self.fatal_seed and not (self.marker and self.marker.exists()):
            if self.error:
                raise self.error
            if self.marker:
                self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return self.env.reset(seed=seed)


def run(env, n_workers):
    model = PGAIS(env=env, seed=0, n_workers=n_workers).learn(total_episodes=sized(500, 750))
    model.close()
    return model


@pytest.fixture(scope="module")
def local():
    return run(normal_sum, 0)


def seed_of_episode(model, episode):
    return int(ResetSeeds().scattered(model.seed, episode + 1)[-1])


def test_starting_ray_leaves_the_termination_handler():
    ray.shutdown()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        connect(2)
        assert signal.getsignal(signal.SIGTERM) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_dead_workers_episodes_run_again_and_the_result_is_the_local_one(local, tmp_path):
    model = run(partial(Fatal, seed_of_episode(local, 300), tmp_path / "died"), 2)
    assert (tmp_path / "died").exists()
    assert model.estimate().to_dict() == local.estimate().to_dict()
    assert sum(seed < FIRST_SEED for seed in model.problem.env.plain_env.unwrapped.seeds) <= 2 * MAX_TRIED
    assert {node["NodeManagerAddress"] for node in ray.nodes()} == {"127.0.0.1"}
    assert "dashboard" not in ray._private.worker._global_node.all_processes


@pytest.mark.thorough
def test_a_long_mission_is_the_local_one():
    models = [PGAIS(env=partial(Well, 200), seed=0, n_envs=32, n_workers=n) for n in (0, 2)]
    for model in models:
        model.learn(total_episodes=375, progress_bar=True)
    assert "onset" in [one.family for one in models[1].plan.mixture.components]
    assert np.array_equal(*(model.record.batches[-1].log_weights for model in models))


def test_repeated_deaths_stop_the_run_with_its_batches_intact(local):
    model = PGAIS(env=partial(Fatal, seed_of_episode(local, 300)), seed=0, n_workers=1)
    with pytest.raises(RuntimeError, match="ended with the signal 'Killed'"):
        model.learn(total_episodes=sized(500, 750))
    assert model.estimate().n_episodes == 250
    assert (model.record.batches[1].log_weights == local.record.batches[1].log_weights).all()
    mended = PGAIS.load(saved(model), normal_sum).learn(total_episodes=1, reset_num_timesteps=False)
    assert (mended.record.batches[2].scores == local.record.batches[2].scores).all()


def test_a_simulators_exception_arrives_as_itself(local):
    with pytest.raises(ZeroDivisionError, match="diverged"):
        run(partial(Fatal, seed_of_episode(local, 3), error=ZeroDivisionError("diverged")), 1)


def test_what_cannot_be_sent_is_refused():
    with pytest.raises(ValueError, match="function that makes"):
        PGAIS(env=gym.vector.SyncVectorEnv([normal_sum]), n_workers=2)


def test_without_workers_ray_is_never_imported():
    code = (
        "import sys, algorithms; algorithms.PGAIS(env='AdversarialWalk-v0').learn(500); sys.exit('ray' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_worker_with_another_simulator_is_refused(monkeypatch):
    monkeypatch.setattr(Drift, "pay", lambda env, action: 2 * action[0])  # which no worker sees
    with pytest.raises(ValueError, match="A worker has another simulator"):
        run(Drift, 1)


class FileClient(Drift):
    """Its total lives in a file that all processes share."""

    def __init__(self, path):
        super().__init__()
        self.path = path

    def pay(self, action):
        total = (np.fromfile(self.path)[0] if self.t else 0.0) + action[0]
        own = self.path.with_suffix(f".{os.getpid()}")
        np.array([total]).tofile(own)
        own.replace(self.path)
        return total if self.t == 3 else 0.0


def test_workers_that_share_a_simulator_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"disturb each other.*without n_workers"):
        PGAIS(env=partial(FileClient, tmp_path / "world"), n_envs=1, n_workers=2).learn(total_episodes=10)


@pytest.mark.filterwarnings("ignore:An episode is undecided")
def test_undecided_episodes_come_back_from_a_worker():
    here, there = (counted(partial(Fragile, 3.0), 300, on_error="bound", n_workers=n) for n in (0, 1))
    assert here.n_undecided and there.to_dict() == here.to_dict()


def test_a_tilted_control_and_modes_are_drawn_alike_on_a_worker():
    env = partial(latched, width=5)
    here, there = (PGAIS(env=env, seed=0, n_workers=n, episodes_per_batch=100) for n in (0, 1))
    for model in (here, there):
        model.learn(total_episodes=200).close()
    assert {one.family for one in there.plan.mixture.components} == {"controls", "modes", "defensive"}
    assert np.array_equal(here.record.batches[-1].log_weights, there.record.batches[-1].log_weights)


@pytest.mark.parametrize("env", [thorough(SMALL), thorough(Ledge)], ids=["modes", "table"])
def test_a_specialist_draws_alike_on_a_worker(env):
    here, there = (PGAIS(env=env, seed=0, n_envs=50, n_workers=n, episodes_per_batch=100) for n in (0, 1))
    for model in (here, there):
        model.learn(total_episodes=300).close()
    assert {one.family for one in there.plan.mixture.components} & {"modes", "tabular"}
    assert np.array_equal(here.record.batches[-1].log_weights, there.record.batches[-1].log_weights)


class Leaving(gym.Wrapper):
    """Leaves a file for its process when it is closed, and exits where its start lies far below."""

    def __init__(self, folder):
        super().__init__(pushed(None, lambda obs: -obs / 2, InitialState(stats.norm(), place), reduce="max"))
        self.folder = folder

    def step(self, action):
        return sys.exit() if action[0] < -2 else self.env.step(action)

    def close(self):
        (self.folder / str(os.getpid())).touch()


@pytest.mark.filterwarnings("ignore:An episode is undecided")
def test_a_worker_survives_an_exit_tells_what_it_noticed_and_closes_its_environments(tmp_path):
    with PGAIS(env=partial(Leaving, tmp_path), seed=0, n_workers=1, probe=False, on_error="bound") as model:
        with pytest.warns(UserWarning, match="include_start"):
            assert model.learn(total_episodes=500).estimate().n_undecided
        for path in tmp_path.iterdir():
            path.unlink()
    assert len(list(tmp_path.iterdir())) == 2


def test_workers_share_waves_whose_starts_were_foreseen():
    run = saved(learned(Seeded))
    with PGAIS.load(run, Seeded) as alone, PGAIS.load(io.BytesIO(run.getvalue()), Seeded, n_workers=2) as shared:
        first, second = (one.learn(total_episodes=250, reset_num_timesteps=False).estimate() for one in (alone, shared))
        assert has_chosen(shared)
    assert first.probability == second.probability


def test_workers_serve_the_simulators_own_draws_as_this_process_does():
    local, remote = (run(from_anywhere, n_workers).record.to_arrays() for n_workers in (0, 2))
    assert np.array_equal(local["scores"], remote["scores"])


def test_workers_play_the_real_episodes_of_a_run_with_a_surrogate():
    alone, shared = (
        surrogates.run(surrogates.either_way, episodes=60, surrogate_episodes=500, n_workers=n) for n in (0, 2)
    )
    shared.close()
    assert shared.estimate().to_dict() == alone.estimate().to_dict()
    assert shared.record.n_failures > 0
