"""A problem that is probably not the one meant gets one warning, from `check_problem` and from a run."""

import re
import warnings
from collections import deque
from functools import partial
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv
from scipy import stats
from stable_baselines3.common.vec_env import DummyVecEnv, VecCheckNan

from algorithms import MonteCarlo, Run
from benchmarks.problems import grids, sensors, suite
from examples import motor_drive
from rare_gym import ActionNoise, Disturbance, InitialState, LimitState, check_problem
from rare_gym.envs.walk import Walk
from tests.problems import Slider, assert_agrees, counted, pushed, saved

sf = stats.norm.sf
FINDINGS = "runs at every step|plant never reads|lies inside the AdversarialWrapper|include_start"
no_findings = pytest.mark.filterwarnings(f"error:.*({FINDINGS})")


class Geared(Slider):
    """Moves by its gain and its mass too."""

    def reset(self, **keywords):
        self.gain, self.wind, self.model = 1.0, 0.0, SimpleNamespace(masses=np.ones(2))
        return super().reset(**keywords)

    def step(self, control):
        return super().step(control + self.gain * self.model.masses[1] + self.wind)


def hooked(hook, env=None, name="disturb_environment", held=True, distribution=None, **keywords):
    kind = type("Payload", (Disturbance,), {name: lambda self, env, value: hook(env, value)})
    return pushed(env or Geared(), disturbance=kind(distribution or stats.norm(1, 0.1), held), **keywords)


def scale(env, value):
    env.unwrapped.gain *= float(value)


def add_in_place(env, value):
    env.unwrapped.model.masses[1] += value


def scale_a_body(env, value):
    env.unwrapped.model.body_mass[2] *= value


def set_gain(env, value):
    env.unwrapped.gain = float(value)


def set_on_the_wrapper(env, value):
    env.gain = float(value)


def set_on_both(env, value):
    env.gain = env.unwrapped.gain = float(value)


def push(env, value):
    env.unwrapped.x += value


def stash(env, value):
    env.payload = env.unwrapped.gain = float(value)


def place(env, value):
    env.unwrapped.x = np.reshape(value, 1)
    return env.unwrapped.x.copy()


def misplace(env, value):
    env.x = np.reshape(value, 1)
    return env.x.copy()


def idle(observation):
    return np.zeros(1)


def limited():
    return wrappers.TimeLimit(Geared(), 9)


class Late(gym.Wrapper):
    def reset(self, **keywords):
        self.last, info = self.env.reset(**keywords)
        return self.last, info

    def step(self, action):
        observation, *rest = self.env.step(action)
        observation, self.last = self.last, observation
        return observation, *rest


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Counting(gym.Wrapper):
    def step(self, action):
        self.x = "its own"
        return self.env.step(action)


def recovering(env=None, **keywords):
    keywords = {"reduce": "max", "disturbance": InitialState(stats.norm(), place)} | keywords
    return pushed(env, lambda obs: -obs / 4, **keywords)


def reading_the_plant():
    plant = Slider()
    return recovering(plant, risk=lambda *_: plant.x[0])


class Dropped(Slider):
    def reset(self, **keywords):
        super().reset(**keywords)
        self.x = self.np_random.normal(1.5, 1, 1)
        return self.x.copy(), {}


def behind(wrapper, *args, **keywords):
    return pushed(wrapper(Slider(), *args), idle, **keywords)


def true_state_behind_a_delay():
    plant = Slider()
    return pushed(wrappers.DelayObservation(plant, 2), risk=lambda *_: plant.x[0])


NOT_MEANT = {
    "a factor": (partial(hooked, scale), "`gain` further.*disturb_episode"),
    "a term, in place": (partial(hooked, add_in_place), "`model.masses` further"),
    "a factor that is mostly 1": (partial(hooked, lambda env, i: scale(env, 1 + i), distribution=[0.8, 0.2]), "gain"),
    "a mass in MuJoCo": (
        lambda: hooked(
            scale_a_body, gym.make("InvertedPendulum-v5"), distribution=stats.norm(1, 1e-3), controller=idle
        ),
        "`model.body_mass` further",
    ),
    "a start on the wrapper": (lambda: pushed(limited(), disturbance=InitialState(stats.norm(), misplace)), "`x`"),
    "a step's hook on the wrapper": (lambda: hooked(set_on_the_wrapper, limited(), held=False), "unwrapped.gain"),
    "an episode's hook on one's own": (
        lambda: hooked(set_on_the_wrapper, Counting(Geared()), "disturb_episode"),
        "gain",
    ),
    "a delay": (partial(behind, wrappers.DelayObservation, 3), "DelayObservation.*delays"),
    "a delay of one's own": (partial(behind, Late), "Late.*delays"),
    "a sensor's range": (partial(behind, wrappers.TransformObservation, partial(np.minimum, 2.5), None), "alters"),
    "the oldest frame": (partial(behind, wrappers.FrameStackObservation, 3), "FrameStackObservation"),
    "skipped steps": (partial(behind, Twice, reduce="max"), "Twice.*hides"),
    "a trajectory": (partial(behind, Late, risk=None, reduce="max", score=lambda one: one.observations.max()), "Late"),
    "a start": (recovering, "include_start=True"),
    "a start, read from the plant": (reading_the_plant, "include_start=True"),
    "the plant's own start": (lambda: recovering(Dropped(), disturbance=ActionNoise(stats.norm(0, 0.01))), "the start"),
}
MEANT = {
    "a parameter that is set": partial(hooked, set_gain),
    "a push on the state": partial(hooked, push),
    "a factor at each step": partial(hooked, scale, held=False),
    "a factor once": partial(hooked, scale, name="disturb_episode"),
    "both are set": lambda: hooked(set_on_both, limited()),
    "a note on the wrapper": lambda: hooked(stash, limited()),
    "a wrapper's own attribute": partial(behind, Counting),
    "another dtype": partial(behind, wrappers.DtypeObservation, np.float32),
    "a clock": partial(behind, lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 9))),
    "the newest frame": partial(behind, wrappers.FrameStackObservation, 3, risk=lambda obs, *_: obs[-1]),
    "the true state": true_state_behind_a_delay,
    "a start that is not to count": partial(recovering, include_start=False),
    "a start that counts": partial(recovering, include_start=True),
    "a start that only gets worse": lambda: pushed(None, np.abs, InitialState(stats.norm(), place), reduce="max"),
    "only the end counts": partial(recovering, reduce="last"),
    "a risk of the reward": partial(recovering, risk=lambda obs, reward, *_: reward - 5 + obs[0], threshold=-4.0),
}


def warnings_of_a_run(env, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = MonteCarlo(env=env, seed=0, **options).learn(total_episodes=1_000)
    return model, [str(one.message) for one in caught if one.filename.endswith("runner.py")]


@pytest.mark.parametrize("name", NOT_MEANT)
def test_one_warning_that_stays_with_the_run(name):
    make, words = NOT_MEANT[name]
    model, said = warnings_of_a_run(make, n_envs=4)
    said = [text for text in said if "gave different episodes" not in text]  # MuJoCo's reset keeps the masses
    assert len(said) == 1 and re.search(words, said[0])
    assert said[0] in check_problem(make, verbose=False).findings
    assert Run.load(saved(model)).estimate().suggestions == model.estimate(n_episodes=5).suggestions == tuple(said)


@pytest.mark.parametrize("name", MEANT)
def test_none_where_it_is_meant(name):
    model, said = warnings_of_a_run(MEANT[name], n_envs=4)
    assert not said and not model.estimate().suggestions
    assert not [text for text in check_problem(MEANT[name], verbose=False).findings if "episodes failed" not in text]


@pytest.mark.parametrize("vector", [AsyncVectorEnv, lambda makers: VecCheckNan(DummyVecEnv(makers))])
def test_inside_a_vector_environment(vector):
    env = vector([recovering] * 2)
    said = warnings_of_a_run(env, probe=False)[1]
    env.close()
    assert len(said) == 1 and "include_start" in said[0]


def test_a_risk_that_keeps_a_state_is_called_once_a_step_and_no_more():
    calls = []
    counted(behind(Late, risk=lambda obs, *_: calls.append(0) or obs[0], reduce="max"), 100, probe=False)
    assert len(calls) == 400


OURS = {name: one.make for name, one in suite.PROBLEMS.items()} | sensors.MAKERS | grids.MAKERS


@no_findings
@pytest.mark.parametrize("make", [*OURS.values(), motor_drive.make_problem], ids=[*OURS, "motor"])
def test_none_on_the_benchmarks(make):
    if getattr(make(), "problem_audit", None) is not None:
        assert not MonteCarlo(env=make, seed=0, n_envs=2).learn(total_episodes=20).estimate().suggestions
    assert not re.search(FINDINGS, str(check_problem(make, n_episodes=5, verbose=False)))


@pytest.mark.parametrize(
    ("env", "truth"),
    [
        (partial(hooked, scale, name="disturb_episode", held=None, threshold=4.4), sf(1)),
        (partial(hooked, add_in_place, name="disturb_episode", threshold=8.4), sf(1)),
        (partial(recovering, include_start=True, threshold=1.0), sf(1)),
        (partial(recovering, include_start=True, reduce="sum", threshold=4 * (1 - 0.75**5)), sf(1)),
    ],
    ids=["a factor", "a term", "the start", "the start in a sum"],
)
def test_the_ways_that_the_warnings_name(env, truth):
    assert_agrees(counted(env), truth)


def test_include_start_says_what_it_cannot_do():
    with pytest.raises(ValueError, match="leave include_start out"):
        pushed(include_start=True)
    with pytest.raises(ValueError, match="found no 'gap'"):
        counted(recovering(risk=lambda obs, reward, ended, info: info["gap"], include_start=True), on_error="bound")


class Bias(ActionNoise):
    once_per_episode = True


class BiasByProperty(ActionNoise):
    once_per_episode = property(lambda self: True)


class EarlyBias(ActionNoise):
    def __init__(self, distribution):
        self.once_per_episode = True
        super().__init__(distribution)


@pytest.mark.parametrize(
    ("kind", "threshold"),
    [(Bias, 4.0), (BiasByProperty, 4.0), (EarlyBias, 4.0), (partial(Bias, once_per_episode=False), 2.0)],
)
def test_once_per_episode_on_a_subclass(kind, threshold):
    assert_agrees(counted(lambda: pushed(disturbance=kind(stats.norm()), threshold=threshold)), sf(1))


class Log:
    def __init__(self):
        self.last, self.handle = [0.0], (line for line in ())  # which cannot be copied


MARKER = object()


@pytest.mark.parametrize(
    ("make", "write", "read"),
    [
        (lambda: deque([0.0], maxlen=1), deque.append, lambda log: log[0]),
        (SimpleNamespace, lambda log, x: setattr(log, "inner", [x]), lambda log: log.inner[0]),
        (lambda: np.array([[0.0], None], object), lambda log, x: log[0].insert(0, x), lambda log: log[0][0]),
        (Log, lambda log, x: log.last.insert(0, x), lambda log: log.last[0]),
    ],
    ids=["deque", "namespace", "array of objects", "partly uncopyable"],
)
def test_an_info_that_reuses_an_object(make, write, read):
    class Logged(Slider):
        def reset(self, **keywords):
            self.log = make()
            return super().reset(**keywords)

        def step(self, control):
            write(self.log, float(control[0]))
            return *super().step(control)[:4], {"log": self.log, "marker": MARKER, "env": self}

    def score(path):
        return sum(read(info["log"]) for info in path.infos if info["marker"] is MARKER and info["env"].x is not None)

    assert_agrees(counted(lambda: pushed(Logged(), risk=None, reduce="max", score=score)), sf(1))


class MaskedWalk(Walk):
    def advance(self, states, actions):
        states, _, ended = super().advance(states, actions)
        return states, np.ma.masked_where(actions[:, 0] > 1, np.zeros(len(states))), ended


def masked_above_1(values):
    return np.ma.masked_where(values > 1, np.ones_like(values))


@pytest.mark.filterwarnings("ignore:An episode is undecided")
@pytest.mark.parametrize(
    "env",
    [
        LimitState(lambda x: masked_above_1(x[:, 0]), [stats.norm()], vectorized=True),
        LimitState(lambda x: masked_above_1(x)[0], [stats.norm()]),
        partial(pushed, risk=lambda obs, *_: masked_above_1(obs)[0], horizon=1),
        partial(pushed, risk=None, reduce="max", score=lambda path: masked_above_1(path.observations[1]), horizon=1),
        MaskedWalk(1),
    ],
    ids=["margins", "a margin", "a risk", "a score", "rewards"],
)
def test_what_is_masked_is_not_safe(env):
    with pytest.raises(ValueError, match="masked"):
        counted(env)
    assert_agrees(counted(env, on_error="bound"), sf(1))
