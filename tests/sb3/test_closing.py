"""A model closes the environments that it made, and no others."""

import gymnasium as gym
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from algorithms import MonteCarlo
from rare_gym.envs.walk import Walk
from tests.problems import Drift, assert_agrees
from tests.simulation.test_crashes import Fragile


@pytest.fixture
def licensed(request):
    def subclass(base):
        class Licensed(base):
            def __init__(self, *args):
                super().__init__(*args)
                in_use.append(self)

            def reset(self, *, seed=None, options=None):
                assert self in in_use
                return super().reset(seed=seed)

            def close(self):
                in_use.remove(self)

        return Licensed

    subclass.in_use = in_use = []
    return subclass


@pytest.mark.filterwarnings("error:An environment could not", "ignore:An episode is undecided")
@pytest.mark.parametrize("form", ["class", "id", "vector", "batched", "crashing"])
def test_all_are_closed_once_and_made_again_when_needed(form, licensed, monkeypatch):
    plain, fragile = licensed(Drift), licensed(Fragile)
    monkeypatch.setitem(gym.registry, "Licensed-v0", gym.envs.registration.EnvSpec("Licensed-v0", plain))
    env, options = {
        "class": (plain, {}),
        "id": ("Licensed-v0", {}),
        "vector": (lambda: DummyVecEnv([plain] * 3), {}),
        "batched": (licensed(Walk), {"n_envs": 5}),
        "crashing": (lambda: fragile(3.0), {"on_error": "bound"}),
    }[form]
    with MonteCarlo(env=env, seed=0, **options) as model:
        model.learn(total_episodes=250).get_env()
        assert licensed.in_use
    assert not licensed.in_use
    model.close()
    assert model.estimate().n_episodes == 250 and not licensed.in_use
    assert model.learn(total_episodes=250, reset_num_timesteps=False).estimate().n_episodes == 500
    model.close()
    assert not licensed.in_use


@pytest.mark.parametrize("form", ["instance", "vector", "handed out", "handed out once", "wrapped once"])
def test_the_users_own_stay_open(form, licensed):
    own = licensed(Drift)()
    functions = {"handed out": lambda: own, "handed out once": lambda: own, "wrapped once": lambda: gym.Wrapper(own)}
    env = {"instance": own, "vector": DummyVecEnv([lambda: own]), **functions}[form]
    with MonteCarlo(env=env, n_envs=1 if "once" in form else None) as model:
        model.learn(total_episodes=5)
    assert licensed.in_use == [own]


def test_those_that_are_replaced_or_refused_are_closed(licensed):
    make = licensed(Drift)
    with pytest.raises(ValueError, match="nominal"):
        MonteCarlo(env=make, nominal="normal")
    assert not licensed.in_use
    model = MonteCarlo(env=make, n_envs=3, seed=0).learn(total_episodes=5)
    first = list(licensed.in_use)
    with pytest.raises(ValueError, match="another simulator"):
        model.set_env(lambda: make(2.0))
    assert licensed.in_use == first
    model.set_env(make)
    assert len(licensed.in_use) == 3 and not set(first) & set(licensed.in_use)
    model.set_env(model.get_env())
    assert model.learn(total_episodes=5).estimate().n_episodes == 5


def test_a_function_made_in_a_loop_is_opened_again_as_it_was_given():
    models = []
    for gain in (1.0, 5.0):
        models.append(MonteCarlo(env=lambda: Drift(gain), seed=0))  # noqa: B023
        models[-1].close()
    assert_agrees(models[0].learn(total_episodes=1_000).estimate(), Drift.TRUTH)
    models[0].close()
    assert models[0].replay().reproduced
