"""What is around and inside the wrapper. test_composed.py mixes these at random."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from gymnasium.vector import AsyncVectorEnv
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecCheckNan, VecNormalize

from algorithms import PGAIS, MonteCarlo
from rare_gym import AdversarialWrapper, ObservationNoise, check_problem
from tests.problems import Drift, Slider, Sum, assert_agrees, counted, pushed, unbounded

sf = stats.norm.sf
FORMS = {
    "function": lambda make: make,
    "dummy": lambda make: DummyVecEnv([make] * 2),
    "lockstep": lambda make: VecCheckNan(DummyVecEnv([make] * 2), check_inf=False),
    "subprocess": lambda make: SubprocVecEnv([make] * 2, "fork"),
    "async": lambda make: AsyncVectorEnv([make] * 2, context="fork"),
}


@pytest.fixture(params=FORMS)
def form(request):
    made = []
    yield lambda make: made.append(FORMS[request.param](make)) or made[-1]
    for env in made:
        getattr(env, "close", lambda: None)()


def limited():
    return wrappers.TimeLimit(pushed(horizon=None), 4)


def test_a_time_limit_outside_the_wrapper(form):
    assert_agrees(counted(form(limited), 700), sf(1))


def test_a_registered_step_limit_is_honoured_in_the_run_the_replay_and_the_check():
    gym.register("Pushed-v0", partial(pushed, horizon=None), max_episode_steps=4)
    model = MonteCarlo(env="Pushed-v0", seed=0).learn(total_episodes=1_000)
    assert_agrees(model.estimate(), sf(1))
    assert model.replay().reproduced
    assert check_problem("Pushed-v0").ok


def test_an_unpaid_score_goes_through_reward_wrappers_or_is_refused():
    class Doubled(gym.Wrapper):
        def step(self, action):
            observation, reward, *rest = self.env.step(action)
            return observation, 2 * reward, *rest

    assert_agrees(counted(lambda: wrappers.TransformReward(limited(), lambda reward: 2 * reward)), sf(0.5))
    with pytest.raises(ValueError, match=r"Doubled.*horizon="):
        counted(Doubled(limited()), on_error="bound")


def rescaled():
    env = Drift()
    env.action_space = spaces.Box(-20, 20, (1,), np.float64)
    return wrappers.RescaleAction(env, -1, 1)


def test_an_action_wrapper_that_changes_the_nominals_meaning_is_refused(form):
    with pytest.raises(ValueError, match=r"RescaleAction.*nominal="):
        MonteCarlo(env=form(rescaled))


def test_action_wrappers_whose_meaning_is_clear():
    assert_agrees(counted(rescaled, nominal=stats.norm(0, 1 / 20)), sf(1))
    assert_agrees(counted(lambda: wrappers.ClipAction(rescaled().env)), sf(1))
    assert_agrees(counted(lambda: wrappers.TransformAction(Drift(), lambda action: 2 * action, None)), sf(0.5))


def test_an_environments_own_nominal_function_gets_its_own_observations():
    def make():
        env = Drift(horizon=2)
        env.nominal = lambda observation: stats.norm(0, 1 + observation[0])
        return env

    venv = VecNormalize(DummyVecEnv([make]))
    venv.obs_rms.var *= 100
    assert_agrees(counted(venv, 600), sf(2 / 5**0.5))
    with pytest.raises(ValueError, match="observations are not"):
        MonteCarlo(env=wrappers.TransformObservation(make(), np.negative, None))


def test_functions_made_in_a_loop():
    models = [MonteCarlo(env=lambda: Drift(gain), seed=0) for gain in (1.0, 5.0)]  # noqa: B023
    assert_agrees(models[0].learn(total_episodes=1_000).estimate(), sf(1))


class Aliased(Slider):
    def step(self, control):
        self.x += control
        return self.x, 0.0, False, False, {}


def test_user_code_may_write_into_its_observation():
    def controller(observation):
        observation *= -0.5
        return observation

    def risk(observation, *_):
        observation += 100
        return observation[0] - 100

    assert_agrees(counted(lambda: pushed(Aliased(), controller, risk=risk), 3_000), sf(2 / 1.328125**0.5))


def test_a_nominal_function_may_write_into_its_observation():
    def nominal(observation):
        observation[:] = 7
        return stats.norm()

    model = MonteCarlo(env=Drift(horizon=1), nominal=nominal, threshold=-9.0, seed=0).learn(total_episodes=1)
    assert model.failures(1)[0].observations[0].tolist() == [0, 0]


def capped(cap, kind=np.float32, horizon=1):
    return Sum(unbounded(1), horizon, lambda action: kind(min(action[0], cap)), stats.norm())


@pytest.mark.parametrize(
    ("env", "threshold"),
    [
        (capped(0.1), 0.1),
        (capped(np.pi / 4), np.pi / 4),
        (capped(0.1, horizon=3), 0.3),
        (VecCheckNan(DummyVecEnv([partial(capped, 0.1, float)] * 2)), 0.1),
        (pushed(Slider(np.float32), risk=lambda obs, *_: obs.clip(None, 0.6)[0]), 0.6),
    ],
)
def test_float32_rounding_turns_no_tie_into_a_failure(env, threshold):
    assert counted(env, 200, threshold=threshold).n_failures == 0


@pytest.mark.parametrize(("cap", "kind"), [(0.5, np.float32), (0.1, np.float32), (1 / 1024, float), (1 / 3, float)])
def test_a_threshold_set_just_under_a_cap_still_counts_it(cap, kind):
    assert_agrees(counted(capped(cap, kind), 400, threshold=cap - 1e-12), sf(cap))


def test_rewards_may_be_arrays_at_some_steps():
    class Mixed(Drift):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, np.array([reward]) if reward > 0 else reward, *rest

    assert_agrees(counted(Mixed), sf(1))


def test_a_controller_behind_moving_statistics_is_refused(form):
    with pytest.raises(ValueError, match="update_running_mean = False"):
        MonteCarlo(env=form(lambda: pushed(wrappers.NormalizeObservation(Slider()))))


@pytest.mark.filterwarnings("ignore:NormalizeObservation lies inside")
@pytest.mark.filterwarnings("error")
def test_statistics_that_are_frozen_or_only_ours_to_see():
    def frozen():
        env = wrappers.NormalizeObservation(Slider())
        env.update_running_mean, env.obs_rms.var[:] = False, 4.0
        return pushed(env, threshold=1.0)

    for make in (frozen, lambda: wrappers.NormalizeObservation(pushed())):
        result = counted(make)
        assert_agrees(result, sf(1))
        assert result.reliable
    with pytest.raises(ValueError, match="nominal would change"):
        MonteCarlo(env=wrappers.NormalizeObservation(Drift()), nominal=lambda observation: stats.norm())


def test_a_nominal_policy_is_frozen_for_each_call_of_learn():
    class KeepTraining(BaseCallback):
        def _on_step(self):
            agent.policy.action_net.bias.data.fill_(1.0)
            return True

    make = partial(Sum, spaces.Box(-50, 50, (1,)), 1, threshold=1.0)
    agent = PPO("MlpPolicy", make(), n_steps=8, batch_size=8, learning_rate=0.0, seed=0).learn(8)
    model = PGAIS(env=make, nominal=agent, seed=0).learn(total_episodes=1_000, callback=KeepTraining())
    assert_agrees(model.estimate(), sf(1))
    with pytest.raises(ValueError, match="another nominal"):
        model.learn(total_episodes=10, reset_num_timesteps=False)
    assert_agrees(model.learn(total_episodes=500).estimate(), 0.5)


class OldReset(Drift):
    def reset(self):
        return super().reset()[0]


class BareReset(Drift):
    def reset(self, **keywords):
        return super().reset(**keywords)[0]


class OldStep(Drift):
    def step(self, action):
        observation, reward, done, _, info = super().step(action)
        return observation, reward, done, info


class NoGymnasium:
    reset, step = OldReset.reset, OldStep.step


@pytest.mark.parametrize("old", [OldReset, BareReset, OldStep, NoGymnasium, lambda: wrappers.TimeLimit(OldStep(), 3)])
@pytest.mark.parametrize(
    "use",
    [
        lambda old: counted(old, on_error="bound"),
        lambda old: counted(old()),
        lambda old: counted(
            AdversarialWrapper(old(), lambda obs: obs[:1], ObservationNoise(stats.norm()), lambda *_: 0, 1)
        ),
    ],
)
def test_the_old_gym_interface_is_told_its_remedy(old, use):
    with pytest.raises((TypeError, ValueError), match="shimmy"):
        use(old)
