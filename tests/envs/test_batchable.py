"""A user's batched simulator: hidden state, noise of its own, and the contract."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS, MonteCarlo
from algorithms.simulation.simulators.batched import BatchedSimulator
from rare_gym import BatchableEnv, check_problem
from rare_gym.envs.noise import EpisodeRandom
from rare_gym.envs.vector import BatchedVectorEnv
from tests.problems import LIGHT, assert_agrees, counted, saved, sized, unbounded


class Tank(BatchableEnv):
    """Four steps of the disturbance, on top of a hidden start and noise of its own that each have the variance 1/4."""

    observation_space, action_space = unbounded(1), unbounded(1)
    nominal = stats.norm()

    def __init__(self, failure_threshold=2.0):
        self.failure_threshold = failure_threshold
        self.parameters = "a name that a user may well take"
        self.truth = stats.norm.sf(failure_threshold / np.sqrt(4.5))

    def start(self, seeds):
        states = np.zeros(len(seeds), [("step", int), ("level", float), ("offset", float)])
        states["offset"] = 0.5 * self.episode_random.normal()
        return states

    def leak(self, states):
        return 0.25 * self.episode_random.normal()

    def advance(self, states, actions):
        states["step"] += 1
        states["level"] += actions[:, 0] + self.leak(states)
        ended = states["step"] == 4
        return states, ended * (states["level"] + states["offset"]), ended

    def observe(self, states):
        return states["level"][:, None]


def test_hidden_state_and_own_noise_give_the_truth_and_can_be_replayed():
    env = Tank(7.0)
    assert check_problem(env, verbose=False).ok
    model = PGAIS(env=env, seed=0, **LIGHT).learn(total_episodes=sized(5_000, 10_000))
    assert isinstance(model.problem.env.simulator, BatchedSimulator)
    assert_agrees(model.estimate(), env.truth)
    for failure in model.failures(5):
        assert failure.observations.shape == (5, 1)
        assert model.replay(failure).reproduced


def test_every_way_to_run_it_is_one_problem():
    model = MonteCarlo(env=Tank(), seed=0).learn(total_episodes=100)
    for env in (gym.wrappers.TimeLimit(Tank(), 9), BatchedVectorEnv(Tank, 16)):
        MonteCarlo.load(saved(model), env=env).learn(total_episodes=16, reset_num_timesteps=False)
    with pytest.raises(ValueError, match="another simulator"):
        MonteCarlo.load(saved(model), env=changed(leak=lambda self, states: 0.3 * self.episode_random.normal()))


def test_own_noise_is_standard_and_independent_across_seeds_steps_and_calls():
    sources = [EpisodeRandom(np.arange(20_000), step) for step in range(3)]
    columns = np.column_stack([part for source in sources for part in (source.normal(2), source.normal())])
    assert stats.kstest(columns.ravel(), "norm").pvalue > 1e-3
    correlations = np.corrcoef(np.hstack([columns[1:], columns[:-1]]).T)
    assert np.abs(correlations - np.eye(18)).max() < 4.5 / np.sqrt(20_000)
    assert (EpisodeRandom(np.array([7]), 1).normal(3) == columns[7, 3:6]).all()


def changed(**members):
    return type("Changed", (Tank,), members)()


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"leak": lambda self, states: 0.1 * states["level"].mean()}, "that row alone"),
        ({"leak": lambda self, states: 0.1 * states["level"][0]}, "that row alone"),
        ({"observe": lambda self, states: states["level"][:, None] - states["level"].max()}, "that row alone"),
        ({"leak": lambda self, states: 0.1 if states["level"] > 0 else 0.0}, "any number of rows"),
        ({"observe": lambda self, states: states["level"]}, "write observe"),
        ({"start": lambda self, seeds: {"level": seeds}}, "one NumPy array"),
        ({"start": lambda self, seeds: Tank.start(self, seeds)[:1]}, "a row for each episode"),
        ({"advance": lambda self, states, actions: (states, 0.0)}, "three things"),
        ({"advance": lambda self, states, actions: (states, np.ones((len(states), 2)), True)}, "its rewards"),
        ({"observation_space": gym.spaces.Dict({"level": unbounded(1)})}, "must be arrays"),
        ({"nominal": None}, "no `nominal`"),
    ],
)
def test_a_broken_contract_is_found_by_the_check_and_by_a_run(members, words):
    assert words in str(check_problem(changed(**members), verbose=False))
    with pytest.raises(ValueError, match=words):
        counted(changed(**members), on_error="bound")


def test_noise_from_the_shared_generator_is_right_but_is_pointed_out():
    env = changed(leak=lambda self, states: 0.25 * self.np_random.standard_normal(len(states)))
    assert_agrees(counted(env), env.truth)
    assert "episode_random" in str(check_problem(env, verbose=False))


def test_rows_that_mix_are_right_one_at_a_time():
    env = changed(leak=lambda self, states: 0.25 * self.episode_random.normal().mean())
    model = MonteCarlo(env=env, seed=0, n_envs=1).learn(total_episodes=500)
    model = MonteCarlo.load(saved(model), env).learn(total_episodes=100, reset_num_timesteps=False)
    assert_agrees(model.estimate(), env.truth)


def raising(chance, draw):
    def check(self, states):
        if (draw(self, states) < chance).any():
            raise FloatingPointError("diverged")

    return check


@pytest.mark.filterwarnings("ignore:An episode is undecided")
@pytest.mark.parametrize(("method", "n_chances"), [("start", 1), ("advance", 4)])
def test_crashes_are_bounded_episode_by_episode(method, n_chances):
    check = raising(0.05, lambda self, states: self.episode_random.uniform())

    def crashing(self, first, *rest):
        result = getattr(Tank, method)(self, first, *rest)
        check(self, first)
        return result

    env = changed(**{method: crashing})
    assert_agrees(counted(env, on_error="bound"), 1 - 0.95**n_chances * (1 - env.truth))
    with pytest.raises(FloatingPointError):
        counted(env)


def test_a_crash_that_does_not_come_again_is_not_dropped():
    check = raising(0.002, lambda self, states: self.np_random.random(len(states)))
    with pytest.raises(ValueError, match="its parts did not"):
        counted(changed(leak=lambda self, states: check(self, states) or 0.0), on_error="bound")
