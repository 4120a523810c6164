"""`SimulatorNoise` leaves a simulator's distribution as it is, and lets a run find its rare values."""

import copy
import inspect
import pickle
import random
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils import seeding
from scipy import stats

from algorithms import PGAIS, MonteCarlo
from benchmarks.problems import own_noise
from rare_gym import ActionNoise, AdversarialWrapper, SimulatorNoise, check_problem
from rare_gym.common.interface import ProblemError
from tests.problems import LIGHT, Slider, assert_agrees, counted, learned, pushed, saved, thorough


class Windy(Slider):
    """x' = x + u + gust(self), from start(self)."""

    n_resets = 0

    def __init__(self, gust=lambda env: env.np_random.normal(), start=lambda env, seed: 0.0):
        super().__init__()
        self.gust, self.start = gust, start

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.n_resets += 1
        self.x = self.x + self.start(self, seed)
        return self.x.copy(), {}

    def step(self, control):
        return super().step(control + self.gust(self))


def noisy(env=None, noise=None, **keywords):
    return pushed(env or Windy(), disturbance=noise or SimulatorNoise(), **keywords)


def normal_start(env, seed):
    return env.np_random.normal(0, 2)


def from_anywhere(threshold=13.0):
    """The end is normal with a variance of 8."""
    return noisy(Windy(start=normal_start), threshold=threshold)


FROM_ANYWHERE = stats.norm.sf(13 / 8**0.5)


@pytest.fixture(scope="module")
def model():
    return PGAIS(env=from_anywhere, seed=0, **LIGHT).learn(total_episodes=5_000)


def test_a_rare_failure_of_the_start_and_the_steps_is_found(model):
    result = model.estimate()
    assert_agrees(result, FROM_ANYWHERE)
    assert result.reliable and not result.suggestions


def test_draws_are_named_by_function_and_line(model, tmp_path):
    start, gust = model.sensitivity()
    assert start.name == f"normal_start, line {inspect.getsourcelines(normal_start)[1] + 1}, at reset"
    assert gust.name == f"Windy, line {inspect.getsourcelines(Windy.__init__)[1]}"
    model.report(tmp_path / "report.html")
    assert start.name in (tmp_path / "report.html").read_text()


def test_a_saved_run_replays_and_resumes(model):
    again = PGAIS.load(saved(model), env=from_anywhere)
    assert again.replay(env=from_anywhere()).reproduced
    again.learn(total_episodes=500, reset_num_timesteps=False)
    assert_agrees(again.estimate(), FROM_ANYWHERE)


def test_an_episode_costs_one_reset_and_only_the_first_copy_is_surveyed():
    plants = []

    def make():
        plants.append(Windy(start=normal_start))
        return noisy(plants[-1])

    model = MonteCarlo(env=make, seed=0, probe=False)
    assert len(plants) > 1 and plants[0].n_resets and not any(plant.n_resets for plant in plants[1:])
    surveyed = plants[0].n_resets
    model.learn(total_episodes=100)
    assert sum(plant.n_resets for plant in plants) == surveyed + 100


def test_it_stands_among_others():
    problem = noisy(noise=[ActionNoise(stats.norm()), SimulatorNoise()], threshold=13.0)
    assert_agrees(learned(problem, 4_000), FROM_ANYWHERE)


def kicks(env):
    """A Poisson number of them, each a draw of its own."""
    return sum(env.np_random.exponential() for _ in range(env.np_random.poisson(0.5)))


def kicked_past(threshold):
    n_kicks = np.arange(1, 100)
    return stats.poisson(2).pmf(n_kicks) @ stats.gamma(n_kicks).sf(threshold)


@pytest.mark.filterwarnings("ignore:SimulatorNoise did not serve")  # the longest bursts of kicks
def test_the_number_of_draws_may_vary():
    assert_agrees(counted(noisy(Windy(kicks), threshold=4.0), 2_000), kicked_past(4.0))


@pytest.mark.filterwarnings("ignore:SimulatorNoise did not serve")
def test_rare_bursts_of_kicks_are_estimated_or_flagged():
    """A hard case: each kick counts only if an earlier draw calls for it. The defaults may leave it unreliable."""
    result = learned(noisy(Windy(kicks), threshold=20.0), 8_000)
    assert result.n_failures and (
        not result.reliable or abs(result.probability - kicked_past(20.0)) < 4 * result.standard_error
    )


def test_draws_without_a_coordinate_keep_their_distribution_and_are_counted():
    def gust(env):
        return env.np_random.normal(size=4).sum() / 2

    with pytest.warns(UserWarning, match="did not serve") as caught:
        result = counted(noisy(Windy(gust), SimulatorNoise(max_draws=1)), 2_000)
    assert_agrees(result, stats.norm.sf(1))
    (note,) = result.suggestions
    n_unserved, n_all = (int(word.replace(",", "")) for word in note.split()[4:9:4])
    assert len(caught) == 1 and "gust, line" in note and n_unserved == 0.75 * n_all > 3 * 4 * 2_000


def part_with(make):
    """A start that gives a part its own generator."""

    def start(env, seed):
        env.part = make(env, seed)
        return 0.0

    return Windy(lambda env: env.part.normal(), start)


def handed_on_when_built():
    env = Windy(lambda env: env.parts["wind"][0].normal())
    env.parts = {"wind": [env.np_random]}
    return env


class Unseeded(Windy):
    def reset(self, *, seed=None, options=None):
        return super().reset()


@pytest.mark.parametrize(
    "make",
    [
        partial(part_with, lambda env, seed: env.np_random),
        partial(part_with, lambda env, seed: env.np_random.spawn(2)[1]),
        partial(part_with, lambda env, seed: np.random.default_rng(seed)),
        partial(part_with, lambda env, seed: np.random.default_rng(seed + 7)),
        partial(part_with, lambda env, seed: np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])),
        partial(part_with, lambda env, seed: np.random.default_rng(env.np_random.integers(2**63))),
        handed_on_when_built,
        Unseeded,
    ],
)
def test_a_generator_that_is_handed_on_is_served(make):
    makers = np.random.default_rng, seeding.np_random
    problem = noisy(make())
    problem.reset(seed=2**30)
    assert [problem.step([z])[0][0] for z in (3.0, -1.0)] == [3.0, 2.0]
    assert check_problem(problem, verbose=False).ok
    assert (np.random.default_rng, seeding.np_random) == makers


def test_a_generator_with_a_seed_of_its_own_stays_fixed():
    env = Windy(start=lambda env, seed: np.random.default_rng(42).normal())
    start = np.random.default_rng(42).normal()
    assert_agrees(counted(noisy(env, threshold=2 + start)), stats.norm.sf(1))


def test_two_generators_from_one_seed_stay_alike():
    env = part_with(lambda env, seed: np.random.default_rng(seed))
    env.gust = lambda env: env.np_random.normal() - env.part.normal()
    assert counted(noisy(env, threshold=1e-9), 100).n_failures == 0


def test_a_controller_that_foresees_the_draws_still_does():
    env = Windy()
    problem = noisy(env, controller=lambda obs: -copy.deepcopy(env.np_random).normal(size=1), threshold=1e-9)
    assert counted(problem, 100).n_failures == 0


def test_a_stream_that_is_the_same_in_every_episode_is_refused():
    def start(env, seed):
        env.np_random.bit_generator.state = np.random.PCG64(1).state
        return 0.0

    with pytest.raises(ProblemError, match="same state in every episode"):
        noisy(Windy(start=start))


@pytest.mark.parametrize(
    ("other", "named"),
    [
        (np.random.normal, "NumPy's global generator"),
        (random.random, "Python's random module"),
        (np.random.default_rng(0).normal, "a generator of its own"),
    ],
)
def test_randomness_from_elsewhere_is_named(other, named):
    with pytest.raises(ProblemError, match=f"saw no draw.*{named}"):
        noisy(Windy(lambda env: other()))
    report = check_problem(noisy(Windy(lambda env: other() + env.np_random.normal())), verbose=False)
    assert any(named in finding for finding in report.findings)


def test_among_others_it_may_find_nothing():
    with pytest.warns(UserWarning, match="saw no draw"):
        assert_agrees(counted(noisy(Slider(), [SimulatorNoise(), ActionNoise(stats.norm())])), stats.norm.sf(1))


def test_one_is_enough():
    with pytest.raises(ValueError, match="One SimulatorNoise"):
        noisy(noise=[SimulatorNoise(), SimulatorNoise()])


def test_the_survey_outlives_crashes_but_not_those_of_every_episode():
    def gust(env, limit):
        if abs(z := env.np_random.normal()) > limit:
            raise OverflowError("diverged")
        return z

    assert noisy(Windy(partial(gust, limit=3))).action_space.shape == (1,)
    with pytest.raises(OverflowError, match="looked for the simulator's draws"):
        noisy(Windy(partial(gust, limit=0)))


def own_gust(env):
    return env.np_random.normal()


def last_place(obs, *_):
    return obs[0]


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_of_the_problem_is_served_by_its_own_actions(copied):
    problem = noisy(Windy(own_gust, normal_start), risk=last_place)
    problem.reset(seed=0)
    problem.step([1.0, 1.0])
    other = copied(problem)
    assert (other.step([0.0, 5.0])[0][0], problem.step([0.0, -5.0])[0][0]) == (8.0, -2.0)


def highway():
    import highway_env  # noqa: F401

    config = {"vehicles_count": 2, "lanes_count": 2, "simulation_frequency": 2}
    return gym.make("highway-fast-v0", config=config), 1, lambda obs: obs[1, 1] + obs[1, 3]


def motor():
    import gym_electric_motor as gem

    env = gem.make("Cont-CC-PermExDc-v0", visualization=(), disable_env_checker=True)
    return env, np.zeros(1), lambda obs: obs[1][0]


STOCK = {
    "CartPole": lambda: (gym.make("CartPole-v1"), 0, lambda obs: obs[2]),
    "FrozenLake": lambda: (gym.make("FrozenLake-v1"), 1, float),
    "Taxi": lambda: (gym.make(max(name for name in gym.registry if name.startswith("Taxi"))), 1, float),
    "Blackjack": lambda: (gym.make("Blackjack-v1"), 1, lambda obs: obs[0]),
    "lander": lambda: (gym.make("LunarLander-v3", enable_wind=True), 2, lambda obs: obs[2] + 10 * obs[5]),
    "MuJoCo": lambda: (gym.make("Reacher-v5"), np.zeros(2), lambda obs: obs[4] + obs[8]),
    "highway": highway,
    "reservoir": lambda: (own_noise.water_reservoir(), np.full(1, 30.0), lambda obs: obs[0]),
    "noisy CartPole": lambda: (own_noise.noisy_cartpole(), 0, lambda obs: obs[1]),
    "motor": motor,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*list(STOCK)[:-1], thorough("motor")])
def test_a_stock_environment_keeps_its_distribution(name):
    n_episodes, horizon = 400, 3
    env, control, reading = STOCK[name]()
    untouched = []
    for seed in range(n_episodes):
        env.reset(seed=seed)
        for _ in range(horizon):
            obs, _, ended, *_ = env.step(control)
            if ended:
                break
        untouched.append(float(reading(obs)))
    problem = AdversarialWrapper(
        env, lambda obs: control, SimulatorNoise(), lambda obs, *_: reading(obs), 0.0, "last", horizon
    )
    scores = MonteCarlo(env=problem, seed=0).learn(total_episodes=n_episodes).record.to_arrays()["scores"]
    assert problem.problem_audit.n_served >= n_episodes and not problem.problem_audit.findings
    assert np.ptp(untouched) and stats.ks_2samp(untouched, scores, method="asymp").pvalue > 1e-4
