"""Wrappers that are stepped together give, digit for digit, the episodes of their own steps."""

from dataclasses import fields

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS
from benchmarks.problems import sensors
from rare_gym import ActionNoise, AdversarialWrapper, Disturbance, ObservationNoise
from tests.problems import Slider, pushed
from tests.wrapping.test_batching import MODELS, problem

N_ENVS = 12
NOISE = stats.norm(0, 0.7)


class Brittle(Slider):
    """Far out it raises on one side, and gives NaN on the other."""

    def step(self, control):
        observation, *rest = super().step(control)
        if observation[0] > 1:
            raise RuntimeError("diverged")
        return np.where(observation < -1, np.nan, observation), *rest


class Fickle(Slider):
    """Its observations do not stack once they have differed in sign."""

    def step(self, control):
        observation, *rest = super().step(control)
        return observation.astype(np.float32 if observation[0] > 1 else np.float64), *rest


class Gain(Disturbance):
    def disturb_observation(self, observation, value):
        return observation * value


def spoiling(observation):
    if observation[0] > 1.5:
        raise ZeroDivisionError
    observation *= -0.5
    return observation


def sensed(env=None, controller=np.negative, *more, **keywords):
    return pushed(env, controller, [ObservationNoise(NOISE), *more], horizon=6, **keywords)


def agent(name):
    make_env, make_model = MODELS[name]
    model = make_model()
    return lambda: problem(make_env, model)


SUITED = {
    "switching": lambda: sensors.MAKERS["cartpole"],
    "slips": lambda: sensors.slipping_cartpole,
    "memory": lambda: sensors.thermostat,
    "action noise alone": lambda: pushed,
    "two sensors": lambda: lambda: sensed(Slider(np.float32), np.negative, ActionNoise(NOISE), ObservationNoise(NOISE)),
    "crashes": lambda: lambda: sensed(Brittle()),
    "changing types": lambda: lambda: sensed(Fickle()),
    "spoiling controller": lambda: lambda: sensed(None, spoiling),
    "spoiling in a batch": lambda: lambda: sensed(None, lambda rows: np.array([*map(spoiling, rows)]), vectorized=True),
    **{name: lambda name=name: agent(name) for name in ("PPO", "stacked", "recurrent")},
}
UNSUITED = {
    "own hook": lambda: lambda: sensed(None, np.negative, Gain(stats.norm(1, 0.1))),
    "held": lambda: lambda: sensed(None, np.negative, ObservationNoise(NOISE, once_per_episode=True)),
    "trajectory": lambda: lambda: sensed(risk=None, reduce="max", score=lambda one: one.observations.max()),
    "dict": lambda: agent("dict"),
}


@pytest.mark.filterwarnings("ignore:An episode is undecided")
@pytest.mark.parametrize("name", SUITED | UNSUITED)
def test_episodes_are_those_of_each_wrappers_own_step(name, monkeypatch):
    """Any wrapper around the problem makes it take its own."""
    make, batches, n_own_steps = (SUITED | UNSUITED)[name](), [], []
    end_step = AdversarialWrapper._end_step

    def counting(*given):
        n_own_steps[-1] += 1
        return end_step(*given)

    monkeypatch.setattr(AdversarialWrapper, "_end_step", counting)
    for env in (make, lambda: gym.Wrapper(make())):
        n_own_steps.append(0)
        model = PGAIS(env=env, seed=0, n_envs=N_ENVS, probe=False, on_error="bound")
        batches.append(model._draw_batch(2 * N_ENVS).episodes)
    for field in fields(batches[0]):
        np.testing.assert_array_equal(*(getattr(one, field.name) for one in batches), field.name)
    assert (n_own_steps[0] < n_own_steps[1]) == (name in SUITED)
    assert batches[0].undecided.any() == name.startswith(("crashes", "spoiling"))
