"""Probe episodes: environments that disturb each other, and problems that change."""

import itertools
import random
import time
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium.vector import SyncVectorEnv, VectorWrapper
from scipy import stats
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecCheckNan

from algorithms import CEM, PGAIS, MonteCarlo
from algorithms.simulation import probes
from examples import cliff_walking
from rare_gym import ActionSlip, AdversarialWrapper
from tests.problems import CONTINUOUS, Drift, Slider, Sum, assert_agrees, counted, pushed, short_walk

quiet = pytest.mark.filterwarnings("error")


def clients_of(world):
    class Client(Drift):
        def reset(self, **keywords):
            return world.reset(**keywords)

        def step(self, action):
            return world.step(action)

    return Client


def state_on_the_class():
    class Forgetful(Drift):
        def pay(self, action):
            Forgetful.sum = (Forgetful.sum if self.t else 0.0) + action[0]
            return Forgetful.sum if self.t == 3 else 0.0

    return Forgetful


def controller_with_a_global_memory():
    memory = {}

    def controller(observation):
        control, memory["last"] = observation - memory["last"] if observation[0] else observation, observation
        return control

    def make():  # x' = x + (x - previous x) + z, so x_4 = 4 z_1 + 3 z_2 + 2 z_3 + z_4
        return pushed(controller=controller, threshold=30**0.5)

    return make


def pool_of_servers():
    clients = iter([clients_of(Drift()) for _ in range(20)] * 2)
    return lambda: next(clients)()


SHARING = {
    "server": lambda: clients_of(Drift()),
    "class": state_on_the_class,
    "controller": controller_with_a_global_memory,
    "pool": pool_of_servers,
    "dummy": lambda: DummyVecEnv([clients_of(Drift())] * 3),
    "sync": lambda: SyncVectorEnv([clients_of(Drift())] * 3),
}


@pytest.mark.parametrize("kind", SHARING)
def test_environments_that_disturb_each_other_go_on_as_one(kind):
    with pytest.warns(UserWarning, match="disturb each other.*one environment") as caught:
        assert_agrees(counted(SHARING[kind]()), Drift.TRUTH)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "env",
    [
        VecCheckNan(DummyVecEnv([clients_of(Drift())] * 3)),
        VectorWrapper(SyncVectorEnv([clients_of(Drift())] * 3)),
        DummyVecEnv([Drift, Drift, partial(Drift, gain=1.1)]),
    ],
    ids=["sb3", "gymnasium", "unlike"],
)
def test_a_vector_environment_that_cannot_be_narrowed_is_refused(env):
    with pytest.raises(ValueError, match="n_envs=1"):
        counted(env)


def racing_for_a_file(chance, seed):
    """While several episodes run, each may end with another's result. Which ones do changes from play to play."""
    rng, running = np.random.default_rng(seed), set()

    class Racer(Drift):
        def pay(self, action):
            running.add(self)
            if self.t == 1:
                self.loses = len(running) > 1 and rng.random() < chance
            if self.t == 3:
                running.remove(self)
            return action[0] - (self.t == 3 and self.loses)

    return Racer


@pytest.mark.parametrize("n_envs", [2, 32])
@pytest.mark.parametrize("chance", [0.3, 0.5])
def test_a_race_is_found_though_another_episode_loses_it_each_time(chance, n_envs):
    for seed in range(8):
        with pytest.warns(UserWarning, match="disturb each other.*one environment"):
            assert_agrees(counted(racing_for_a_file(chance, seed), n_envs=n_envs), Drift.TRUTH)


def test_a_function_that_returns_one_instance():
    env = Drift()
    assert_agrees(counted(lambda: env), Drift.TRUTH)


class Noisy(Drift):
    def __init__(self, gain=1.0, noise=0.5, chance=1.0, seed=0):
        super().__init__(gain)
        self.noise, self.chance, self.rng = noise, chance, np.random.default_rng(seed)

    def pay(self, action):
        return super().pay(action) + self.noise * self.rng.normal() * (self.rng.random() < self.chance)


class GloballyNoisy(Drift):
    def __init__(self, seed=0):
        super().__init__()
        np.random.seed(seed)

    def pay(self, action):
        return action[0] + 0.5 * np.random.normal()


@pytest.mark.parametrize("noisy", [Noisy, GloballyNoisy])
def test_a_noisy_simulator_runs_and_resumes_and_is_said_once_to_be_unchecked(noisy, tmp_path):
    with pytest.warns(UserWarning, match="could not be checked") as caught:
        model = MonteCarlo(env=noisy, seed=0).learn(total_episodes=500)
        model.learn(total_episodes=500, reset_num_timesteps=False).save(tmp_path / "run")
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="could not be checked") as caught:
        model = MonteCarlo.load(tmp_path / "run", env=partial(noisy, seed=1))
        result = model.learn(total_episodes=500, reset_num_timesteps=False).estimate()
    assert (len(caught), result.n_episodes, result.reliable) == (1, 1_500, True)
    assert_agrees(result, stats.norm.sf(1 / 1.25**0.5))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("chance", [0.003, 0.01, 0.03, 0.1, 1.0])
def test_noise_is_never_taken_for_a_change(chance):
    for seed in range(8):
        model = MonteCarlo(env=Noisy(chance=chance, seed=seed), seed=0).learn(total_episodes=1)
        model.set_env(Noisy(chance=chance, seed=100 + seed))
        assert not model.learn(total_episodes=1, reset_num_timesteps=False).record.problem_changed


@pytest.mark.parametrize("chance", [0.003, 0.01, 0.03])
def test_rare_noise_is_not_taken_for_a_race(chance, recwarn):
    seeds = itertools.count()
    for _ in range(8):
        counted(lambda: Noisy(chance=chance, seed=next(seeds)), 1, n_envs=32)
    assert not [one for one in recwarn if "disturb each other" in str(one.message)]


@pytest.mark.filterwarnings("ignore")
def test_noise_hides_neither_a_large_change_nor_a_shared_simulator():
    with pytest.raises(ValueError, match="another simulator"):
        MonteCarlo(env=Noisy(noise=0.05)).learn(total_episodes=1).set_env(Noisy(gain=2.0, noise=0.05))
    for n_envs in (None, 8):
        assert_agrees(counted(clients_of(Noisy()), n_envs=n_envs), stats.norm.sf(1 / 1.25**0.5))


@quiet
@pytest.mark.parametrize("make", [Drift, short_walk, lambda: VecCheckNan(DummyVecEnv([Drift] * 3))])
def test_probes_do_not_count_and_do_not_change_what_a_seed_gives(make):
    on, off = (PGAIS(env=make, seed=0, probe=probe).learn(total_episodes=300) for probe in (True, False))
    assert on.identity.fingerprint.repeatable and off.identity.fingerprint is None
    assert on.estimate().to_dict() == off.estimate().to_dict()


@pytest.mark.filterwarnings("ignore")
def test_probes_leave_the_global_generators_where_they_were():
    class Global(Drift):
        def pay(self, action):
            return action[0] + np.random.normal() + random.random() + th.rand(1).item()

    results = []
    for probe in (True, False):
        np.random.seed(0), random.seed(0), th.manual_seed(0)
        results.append(MonteCarlo(env=Global(), seed=0, probe=probe).learn(total_episodes=20).record.batches[0].scores)
    assert np.array_equal(*results)


def test_a_slow_simulator_gets_fewer_probes(monkeypatch):
    fast, slow = Drift(), Drift()
    counted(fast, 1, threshold=99.0)
    monkeypatch.setattr(time, "perf_counter", lambda: 60.0 * slow.n_resets)
    counted(slow, 1, threshold=99.0)
    assert (fast.n_resets - 1, slow.n_resets - 1) == (4 * probes.N_PROBES, 4 * probes.MIN_PROBES)


class Saturating(Drift):
    def pay(self, action):
        return min(action[0], 3.0)


def walker(turn):
    return AdversarialWrapper(
        gym.make(cliff_walking.ENV_ID), lambda cell: turn, ActionSlip(1e-6), lambda *_: 0, 1, horizon=9
    )


CHANGES = {
    "gain": (Drift, partial(Drift, gain=1.001)),
    "horizon": (Drift, partial(Drift, horizon=5)),
    "only in the tail": (Drift, Saturating),
    "controller": (pushed, partial(pushed, controller=lambda obs: -0.01 * obs)),
    "reduce": (pushed, partial(pushed, reduce="max")),
    "scores all alike": (partial(walker, 0), partial(walker, 3)),
    "wrapped": (short_walk, lambda: gym.wrappers.TransformReward(short_walk(), lambda reward: 1.1 * reward)),
    "noise added": (Drift, Noisy),
}


@pytest.mark.parametrize("kind", CHANGES)
def test_two_simulators_never_meet_in_one_record(kind, tmp_path):
    first, second = CHANGES[kind]
    model = MonteCarlo(env=first, n_envs=2, seed=0).learn(total_episodes=5)
    model.save(tmp_path / "run")
    for meet in (partial(MonteCarlo.load, tmp_path / "run"), model.set_env):
        with pytest.raises(ValueError, match="another simulator or controller"):
            meet(second)
        meet(first)
    assert model.learn(total_episodes=5, reset_num_timesteps=False).estimate().n_episodes == 10
    assert MonteCarlo.load(tmp_path / "run", env=second, probe=False).estimate().n_episodes == 5


@pytest.mark.parametrize(
    ("name", "value", "words", "truth"),
    [
        ("gain", 2.0, "simulator", stats.norm.sf(0.5)),
        ("nominal", stats.norm(0, 2), "nominal", stats.norm.sf(0.5)),
        ("failure_threshold", 0.0, "threshold", 0.5),
    ],
)
def test_a_change_between_two_calls_of_learn(name, value, words, truth):
    env = Drift()
    model = CEM(env=env, seed=0).learn(total_episodes=250)
    before = model.estimate().to_dict()
    setattr(env, name, value)
    with pytest.raises(ValueError, match=f"another {words}"):
        model.learn(total_episodes=250, reset_num_timesteps=False)
    assert_agrees(model.estimate(n_episodes=600), truth, precision=0.2)
    assert model.estimate().to_dict() == before
    assert_agrees(model.learn(total_episodes=750).estimate(), truth)


class Zigzag(Drift):
    """Fails by pushes of alternating sign, which no probe makes. A shield caps the total."""

    failure_threshold = 9.0

    def __init__(self, shield=np.inf):
        super().__init__()
        self.shield = shield

    def pay(self, action):
        return min((-1) ** self.t * action[0], self.shield - self.total)


def test_a_change_that_acts_only_near_a_rare_failure(tmp_path):
    model = CEM(env=Zigzag, seed=0).learn(total_episodes=500)
    assert model.estimate().n_failures and model.identity.fingerprint.plays[..., -1].max() < 8
    model.save(tmp_path / "run")
    with pytest.raises(ValueError, match="another simulator"):
        CEM.load(tmp_path / "run", env=partial(Zigzag, 8.9))
    CEM.load(tmp_path / "run", env=Zigzag)


def test_a_change_during_the_run_makes_it_unreliable(tmp_path):
    class Tamper(BaseCallback):
        def _on_step(self):
            env.gain = 0.9
            return True

    env = Drift()
    MonteCarlo(env=env, seed=0).learn(total_episodes=500, callback=Tamper()).save(tmp_path / "run")
    assert ["changed during the run" in text for text in MonteCarlo.load(tmp_path / "run").estimate().warnings] == [
        True
    ]


@pytest.mark.filterwarnings("ignore")
def test_a_controller_that_keeps_adapting_is_not_vouched_for():
    class Adaptive:
        mean, count = 0.0, 1_000

        def __call__(self, observation):
            self.count += 1
            self.mean += (observation - self.mean) / self.count
            return -self.mean

    result = CEM(env=pushed(controller=Adaptive(), threshold=6.0), seed=0).learn(total_episodes=1_500).estimate()
    assert any("changed during the run" in text for text in result.warnings)


class Chaotic(Drift):
    """The logistic map doubles any error at each step."""

    def __init__(self, rate=3.9):
        super().__init__(horizon=80)
        self.rate = rate

    def pay(self, action):
        x = self.total if self.t else 0.3 + 0.1 * np.tanh(action[0])
        return self.rate * x * (1 - x) - self.total


@quiet
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Drift(), Drift(gain=1 + 1e-6)),
        (pushed(Slider()), pushed(Slider(np.float32))),
        (Chaotic(), Chaotic(3.9 + 1e-9)),
        (CONTINUOUS, gym.Wrapper(gym.make(CONTINUOUS))),
        (CONTINUOUS, gym.make_vec(CONTINUOUS, 3)),
    ],
    ids=["gain", "float32", "chaos", "plain", "vector"],
)
def test_rounding_and_other_forms_are_the_same_problem(first, second):
    model = MonteCarlo(env=first, seed=0).learn(total_episodes=3)
    model.set_env(second)
    assert model.learn(total_episodes=3, reset_num_timesteps=False).estimate().n_episodes == 6


def test_chaos_does_not_hide_a_change():
    with pytest.raises(ValueError, match="another simulator"):
        MonteCarlo(env=Chaotic()).learn(total_episodes=1).set_env(Chaotic(3.89))


def test_subprocesses_are_compared_too():
    env = SubprocVecEnv([partial(Drift, gain=2.0)] * 2, "fork")
    with pytest.raises(ValueError, match="another simulator"):
        MonteCarlo(env=Drift).learn(total_episodes=1).set_env(env)
    env.close()


def test_a_record_without_a_fingerprint_is_compared_by_its_stored_episodes(tmp_path):
    MonteCarlo(env=Drift, seed=0, probe=False).learn(total_episodes=40).save(tmp_path / "run")
    with pytest.raises(ValueError, match="another simulator"):
        MonteCarlo.load(tmp_path / "run", env=partial(Drift, gain=1.1), probe=True)
    assert MonteCarlo.load(tmp_path / "run", env=Drift, probe=True).identity.fingerprint.repeatable


def test_a_nominal_that_reads_more_than_its_observation_is_refused():
    env = Sum(Drift.action_space, 3, threshold=1.0)
    with pytest.raises(ValueError, match="observation alone"), warnings.catch_warnings(action="error"):
        counted(env, nominal=lambda observation: stats.norm(0, 1 + env.t))
