"""A learned plant gives the twins of real episodes that it has not seen, or says why it cannot."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy import stats

from algorithms import PGAIS
from algorithms.multifidelity.exploring import Wide
from algorithms.surrogates.endings import Bounds
from algorithms.surrogates.interface import SurrogateRunner
from algorithms.surrogates.opening import open_surrogate
from algorithms.surrogates.regression import Regression
from algorithms.surrogates.starts import SeededStarts
from benchmarks.problems import sensors, surrogates
from rare_gym import ActionNoise, Disturbance, InitialState, SimulatorNoise
from rare_gym.wrapping.stand_in_groups import SeparateStandIns, StackedStandIns
from tests.problems import Drift, Slider, assert_agrees, pushed, unbounded
from tests.surrogates.problems import Metered, either_way, run


class Lagging(Slider):
    """Its speed is hidden, and its reward and its info tell of its place."""

    wind = speed = 0.0

    def reset(self, *, seed=None, options=None):
        self.wind = self.speed = 0.0
        return super().reset(seed=seed)

    def step(self, control):
        self.speed = 0.5 * self.speed + control + self.wind
        observation = super().step(self.speed)[0]
        return observation, 2 * observation[0], False, False, {"energy": observation[0] ** 2}


class Gusty(Slider):
    def step(self, control):
        return super().step(control + self.np_random.normal(0, 0.5))


class Scattered(Slider):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-5, 5, 20)[7:8]
        return self.x, {}


class Flagged(gym.ObservationWrapper):
    def __init__(self):
        super().__init__(Slider())
        self.observation_space = unbounded(2)

    def observation(self, observation):
        return np.append(observation, observation > 9)


class Named(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = spaces.Dict(place=env.observation_space)

    def observation(self, observation):
        return {"place": observation}


class Wind(Disturbance):
    def disturb_environment(self, env, value):
        env.unwrapped.wind = float(value)


def place(env, value):
    env.unwrapped.x = np.array([float(value)])
    return env.unwrapped.x


def reads_the_simulator():
    env = Lagging()
    return pushed(env, risk=lambda *_: env.x[0])


def fitted_to(make, n_fitted=24):
    """A runner of the learned plant, and real episodes that it has not seen."""
    real = PGAIS(env=make, surrogate="learned", seed=0)._require_runner()
    rng = np.random.default_rng(0)
    runner = SurrogateRunner(real, open_surrogate("learned", real.problem))
    waves = SurrogateRunner.waves.__get__(SimpleNamespace(_simulator=real.problem.env.simulator, rules=real.rules))
    fitted, fresh = (real.play(Wide(np.full(n, 2.0), 0), waves(np.arange(n), rng)) for n in (n_fitted, 20))
    runner.surrogate.fit(fitted, runner, rng)
    return runner, fresh


def twins_of(make):
    """The scores of fresh episodes, and of their twins."""
    runner, fresh = fitted_to(make)
    return fresh.scores, runner.twin_scores(fresh, np.random.default_rng(0))


NOISE = ActionNoise(stats.norm())
PLANTS = {
    "pendulum": surrogates.wrapped_pendulum,
    "controller with a memory": sensors.thermostat,
    "hidden speed": lambda: pushed(Lagging(), horizon=8),
    "risk of the reward": lambda: pushed(Lagging(), risk=lambda obs, reward, *_: reward, reduce="sum"),
    "risk of the info": lambda: pushed(Lagging(), risk=lambda *given: given[3]["energy"], reduce="max", threshold=1e3),
    "risk of the simulator": reads_the_simulator,
    "score": lambda: pushed(Lagging(), risk=None, reduce="max", score=lambda path: np.ptp(path.observations)),
    "wind": lambda: pushed(Lagging(), disturbance=Wind(stats.norm()), horizon=8),
    "held wind": lambda: pushed(Lagging(), disturbance=[NOISE, Wind(stats.norm(), once_per_episode=True)], horizon=8),
    "start": lambda: pushed(disturbance=[NOISE, InitialState(stats.norm(0, 3), place)]),
    "own draws": lambda: pushed(Gusty(), disturbance=SimulatorNoise()),
    "own start": lambda: pushed(Scattered(), disturbance=[NOISE, SimulatorNoise()]),
    "flag": lambda: pushed(Flagged(), lambda obs: np.array([-3.0 if obs[1] else 0.0]), horizon=8),
    "dict": lambda: pushed(Named(Slider()), lambda obs: -0.3 * obs["place"], risk=lambda obs, *_: obs["place"][0]),
    "time limit outside": lambda: gym.wrappers.TimeLimit(pushed(horizon=None), 5),
}


@pytest.mark.parametrize("name", PLANTS)
def test_twins_score_as_their_real_episodes_do(name):
    real, twins = twins_of(PLANTS[name])
    assert np.quantile(np.abs(twins - real), 0.8) < 0.02 * real.std()


def raising(obs):
    if obs[0] > 2:
        raise ArithmeticError
    return -0.2 * obs


STATELESS = {name: make for name, make in PLANTS.items() if name not in ("controller with a memory", "score", "dict")}
STATELESS |= {
    "sensor": sensors.MAKERS["cartpole"],
    "network": sensors.MAKERS["ppo"],
    "from the start": lambda: pushed(Tilted(), reduce="sum", include_start=True),
    "raising controller": lambda: pushed(controller=raising, threshold=3.0),
    "raising risk": lambda: pushed(risk=lambda obs, *_: raising(obs)[0], reduce="max"),
}


@pytest.mark.parametrize("name", STATELESS)
def test_stacked_stand_ins_give_the_episodes_of_separate_ones(name):
    runner, _ = fitted_to(STATELESS[name])
    plant, wide = runner.surrogate, Wide(np.full(30, 2.0), sum(runner.problem.channel))
    waves = runner.waves(np.arange(30), np.random.default_rng(1))
    assert isinstance(plant.simulator._group, StackedStandIns)
    stacked = runner.play(wide, waves)
    plant.simulator._group = SeparateStandIns(plant.wrapper, plant.keeps_risk)
    separate = runner.play(wide, waves)
    assert list(stacked.errors) == list(separate.errors)
    assert stacked.undecided.any() == name.startswith("raising")
    assert stacked.scores == pytest.approx(separate.scores)
    assert stacked.states == pytest.approx(separate.states)
    reported = np.isfinite(separate.reports)
    assert stacked.reports[reported] == pytest.approx(separate.reports[reported])


class Tilted(Slider):
    """It starts at the cosine of its third draw; or, for `own`, wherever a generator of its own says."""

    def __init__(self, own=False):
        super().__init__()
        self.own = own

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        rng = np.random.RandomState(seed) if self.own else self.np_random
        self.x = 2 * np.cos(rng.uniform(-3, 3, 3)[2:])
        return self.x, {}


@pytest.mark.parametrize(
    "make", [lambda: gym.make("CartPole-v1"), lambda: gym.make("Pendulum-v1"), Tilted, Slider], ids=range(4)
)
def test_starts_are_foreseen_from_their_seeds(make):
    env = make()
    starts = np.array([env.reset(seed=seed)[0] for seed in range(140)], dtype=float)
    rules = SeededStarts.of(np.arange(40), starts[:40])
    assert np.quantile(np.abs(rules(np.arange(40, 140)) - starts[40:]), 0.9) <= 0.01 * starts.std()


@pytest.mark.parametrize("kind", ["random", "standard_normal"])
def test_starts_of_the_models_own_episodes_have_the_real_distribution(kind):
    starts = np.array([getattr(np.random.default_rng(seed), kind)(3) for seed in range(40)])
    own = SeededStarts.of(np.arange(40), starts)(np.arange(50_000), are_real=False)
    real = stats.uniform() if kind == "random" else stats.norm()
    assert stats.kstest(own.ravel(), real.cdf).pvalue > 0.001
    assert np.abs(np.corrcoef(np.hstack([own[1:], own[:-1]]).T) - np.eye(6)).max() < 4 / np.sqrt(len(own))


@pytest.mark.parametrize("own", [False, True])
def test_a_start_that_matters_is_weighed_rightly_whether_it_is_foreseen_or_not(own):
    starts = 2 * np.cos(np.linspace(0, 3, 10_001))
    truth = (stats.norm.sf((8 - starts) / 2) + stats.norm.sf((8 + starts) / 2)).mean()
    model = run(lambda: either_way(Tilted(own), threshold=8.0), episodes=200, surrogate_episodes=3_000)
    assert_agrees(model.estimate(), truth, precision=0.15)
    assert model.real_data.episodes.start_log_ratios.any() != own


def peeking():
    env = Slider()
    return pushed(env, lambda obs: -0.5 * env.x)


def forgetful():
    total = np.zeros(1)

    def controller(obs):
        total[:] = total + obs if obs.any() else 0.0
        return -0.1 * total

    return pushed(controller=controller)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (peeking, "reads the simulator itself"),
        (forgetful, "keeps a state"),
        (lambda: pushed(Lagging(), risk=None, reduce="max", score=lambda path: path.infos[-1]["energy"]), "its score="),
    ],
)
def test_parts_that_need_the_simulator_are_refused_after_two_episodes(make, words):
    model = PGAIS(env=make, surrogate="learned", probe=False)
    with pytest.raises(ValueError, match=words):
        model.learn(total_episodes=300)
    assert model.record.n_spent == 2


class Gripping(ActionNoise):
    """It holds on to its simulator, and reads a constant of it."""

    def __init__(self, env):
        super().__init__(stats.norm())
        self.env = env

    def reset(self, env):
        self.gain = self.env.gain
        self.env.seeds.append(None)

    def disturb_action(self, control, value):
        return control + self.gain * value


def test_a_disturbance_that_holds_its_simulator_cannot_reach_it_from_a_twin():
    env = Metered()
    env.gain = 0.5
    real, twins = twins_of(pushed(env, disturbance=Gripping(env)))
    assert twins == pytest.approx(real, abs=0.01)
    assert env.seeds.count(None) == len(env.seeds) / 2


def test_a_controller_that_draws_random_numbers_is_taken():
    rng = np.random.default_rng(0)
    real, twins = twins_of(lambda: pushed(controller=lambda obs: rng.normal(0, 0.1, 1)))
    assert np.corrcoef(real, twins)[0, 1] > 0.98


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (Drift, "no AdversarialWrapper or LimitState"),
        (lambda: pushed(gym.make("FrozenLake-v1"), lambda obs: 0, Disturbance(stats.norm())), "real numbers"),
        (lambda: gym.wrappers.TransformReward(either_way(Metered()), abs), "outside it"),
    ],
)
def test_what_cannot_be_learned_is_refused_as_the_model_is_made(make, words):
    with pytest.raises(ValueError, match=words):
        PGAIS(env=make, surrogate="learned")


def test_the_network_fits_a_kink_that_the_polynomial_cannot():
    rng = np.random.default_rng(0)
    inputs, fresh = rng.uniform(-1, 1, (2, 2_000, 2))

    def plant(rows):
        return np.column_stack([rows[:, 0] ** 3 - rows[:, 1], np.maximum(np.abs(rows[:, 0]) - 0.5, 0)])

    fit = Regression(inputs, inputs[:, :0], plant(inputs), np.arange(2_000) // 20, rng)
    smooth, kinked = np.abs(fit(fresh, fresh[:, :0]) - plant(fresh)).mean(axis=0)
    assert smooth < 1e-6
    assert kinked < 0.005  # the best cubic leaves 0.03


def test_the_coordinate_that_ends_episodes_is_told_from_one_that_goes_with_it():
    states = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 2_000)
    limits = Bounds.of(states, np.abs(states[:, 1]) > 2).limits
    assert limits == pytest.approx([np.inf, 2, np.inf, 2], abs=0.03)
