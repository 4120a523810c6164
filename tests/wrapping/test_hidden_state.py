"""What a simulator holds but does not show: which numbers are read, and that the proposal gains by them."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from algorithms import CEM, PGAIS, VBAIS
from benchmarks.problems import own_draws, own_noise
from rare_gym import AdversarialWrapper, SimulatorNoise
from rare_gym.wrapping.channel import NO_CHANNEL, REPORT
from rare_gym.wrapping.hidden_state import paths_in, read
from tests.problems import QUICK, assert_agrees, saved, thorough, unbounded


class Gusty(gym.Env):
    """A lasting wind moves it. Its other numbers are shown, constant or idle."""

    observation_space = action_space = unbounded(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.mass, self.clock = 0.0, 3.0, 0
        self.weather = SimpleNamespace(winds={"east": np.zeros(2)})
        return np.zeros(1), {}

    def step(self, control):
        winds = self.weather.winds["east"]
        self.x += winds[1] / self.mass
        winds[:] = 0.9 * winds + self.np_random.normal(size=2)
        self.clock += 1
        return np.array([self.x]), 0.0, False, False, {}


def served(env, controller=np.zeros_like, horizon=30):
    return AdversarialWrapper(env, controller, SimulatorNoise(), lambda obs, *_: obs[0], 50.0, horizon=horizon)


def test_only_what_tells_of_the_next_step_is_reported():
    problem = served(Gusty())
    problem.reset(seed=0)
    assert [problem.step([5.0, 2.0])[4][REPORT].tolist() for _ in range(2)] == [[2.0], [3.8]]
    assert problem.observation_space.shape == (3,) and not problem.problem_audit.findings


def test_a_speed_follows_its_position_and_the_controllers_memory_comes_first():
    problem = own_noise.hidden_pole()
    problem.reset(seed=0)
    report = problem.step(np.ones(problem.action_space.shape))[4][REPORT]
    assert report[-4:].tolist() == list(problem.unwrapped.state) and report[:2].all() and not report[2:-4].any()


@pytest.mark.parametrize("make", [own_noise.lake, lambda: served(gym.make("CartPole-v1"), lambda obs: int(obs[2] > 0))])
def test_nothing_is_read_where_all_is_shown(make):
    assert make().control_channel == NO_CHANNEL


def test_episodes_of_one_step_have_nothing_to_foresee():
    assert served(Gusty(), horizon=1).control_channel == NO_CHANNEL


class Odd:
    def __init__(self):
        self.values = [1.0, np.array([[2, 3]]), {"a": True, (0, 1): 9.0}, "text", None, np.zeros(1_000), 1j]
        self.itself = self

    @property
    def costly(self):
        raise AssertionError("a property was run")


def test_odd_and_vanishing_numbers_do_no_harm():
    holders = [Odd()]
    paths = [path for path in paths_in(holders) if "itself" not in path]
    assert read(holders, paths) == [1.0, 2.0, 3.0, 1.0]
    holders[0].values = [np.nan, np.array([10**400], dtype=object)]
    assert read(holders, paths) == [0.0] * 4


@pytest.mark.parametrize(("algorithm", "episodes"), [(PGAIS, 5_000), thorough(VBAIS, 12_000)])
def test_a_state_that_is_never_observed_guides_the_proposal(algorithm, episodes):
    model = algorithm(env=own_draws.unmeasured, seed=0, **QUICK).learn(total_episodes=episodes)
    assert_agrees(model.estimate(), own_draws.PROBLEMS["unmeasured"].truth)


@pytest.mark.parametrize("algorithm", [PGAIS, CEM])
def test_a_saved_run_goes_on_alike(algorithm):
    model = algorithm(env=own_draws.unmeasured, seed=0, threshold=2.0).learn(total_episodes=400)
    again = algorithm.load(saved(model), env=own_draws.unmeasured)
    results = [one.learn(total_episodes=250, reset_num_timesteps=False).estimate() for one in (model, again)]
    assert results[0].probability == results[1].probability > 0
    assert again.predict(np.zeros(3))[0].shape == (1,)
    failure = again.failures()[0]
    assert again.replay(failure).score == failure.score
