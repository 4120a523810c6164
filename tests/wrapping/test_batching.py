"""One call of a network for all environments gives the episodes that a call for each would."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from sb3_contrib import MaskablePPO, RecurrentPPO
from scipy import stats
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from algorithms import MonteCarlo
from rare_gym import AdversarialWrapper, Disturbance, ObservationNoise
from rare_gym.wrapping.policies import plain_actions
from tests.problems import Slider, assert_agrees, counted, pushed

HORIZON, N_ENVS = 6, 10


class Masked(gym.Wrapper):
    def action_masks(self):
        return np.array([self.unwrapped.state[0] < 0, True])


def cartpole():
    return gym.make("CartPole-v1")


def pendulum():
    return gym.make("Pendulum-v1")


def as_dict():
    env = pendulum()
    return gym.wrappers.TransformObservation(env, lambda obs: {"x": obs}, spaces.Dict(x=env.observation_space))


def stacked():
    return VecFrameStack(VecNormalize(DummyVecEnv([pendulum])), 2)


MODELS = {
    "PPO": (cartpole, lambda: PPO("MlpPolicy", cartpole(), seed=0)),
    "DQN": (cartpole, lambda: DQN("MlpPolicy", cartpole(), seed=0, buffer_size=1)),
    "SAC": (pendulum, lambda: SAC("MlpPolicy", pendulum(), seed=0, buffer_size=1)),
    "stacked": (pendulum, lambda: PPO("MlpPolicy", stacked(), seed=0)),
    "dict": (as_dict, lambda: PPO("MultiInputPolicy", as_dict(), seed=0)),
    "recurrent": (pendulum, lambda: RecurrentPPO("MlpLstmPolicy", pendulum(), seed=0)),
    "masks": (lambda: Masked(cartpole()), lambda: MaskablePPO("MlpPolicy", Masked(cartpole()), seed=0)),
}


def problem(make_env, controller, **keywords):
    key = "x" if make_env is as_dict else None
    return AdversarialWrapper(
        make_env(),
        controller,
        ObservationNoise(stats.norm(0, 0.5), key=key),
        lambda obs, *_: (obs[key] if key else obs)[2],
        threshold=0.0,
        reduce="last",
        horizon=HORIZON,
        **keywords,
    )


def one_wave(make, **options):
    episodes, _, _ = MonteCarlo(env=make, seed=0, n_envs=N_ENVS, probe=False, **options)._draw_batch(N_ENVS)
    return episodes


def assert_as_one_by_one(episodes, env):
    for seed, actions, score in zip(
        episodes.seeds, np.split(episodes.actions, episodes.starts[1:]), episodes.scores, strict=True
    ):
        env.reset(seed=int(seed))
        assert sum(env.step(action)[1] for action in actions) == pytest.approx(score, rel=1e-5, abs=1e-6)


def count_passes(policy):
    """Through whichever of its first layers acts."""
    passes = []
    actor = getattr(policy, "action_net", None) or getattr(policy, "q_net", None) or policy.actor.mu
    actor.register_forward_hook(lambda *_: passes.append(1))
    return passes


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_called_once_a_step(name):
    make_env, make_model = MODELS[name]
    model = make_model()
    for parameter in model.policy.parameters():
        parameter.data += 0.1 * th.randn(parameter.shape, generator=th.Generator().manual_seed(0))
    passes = count_passes(model.policy)
    episodes = one_wave(lambda: Monitor(problem(make_env, model)))
    assert len(passes) == HORIZON
    assert_as_one_by_one(episodes, problem(make_env, model))


@pytest.mark.parametrize("env", [cartpole, pendulum])
def test_the_short_way_through_a_policy_gives_what_predict_does(env):
    policy = PPO("MlpPolicy", env(), seed=0, policy_kwargs={"share_features_extractor": False}).policy
    policy.action_net.weight.data *= 300  # to reach the bounds
    observations = np.random.default_rng(0).normal(size=(64, *policy.observation_space.shape)).astype(np.float32)
    expected = policy.predict(observations, deterministic=True)[0]
    assert np.array_equal(plain_actions(policy, observations), expected)
    assert plain_actions(policy, observations * np.nan) is None


def test_copies_of_a_model_share_a_call_only_while_their_weights_agree():
    policy = PPO("MlpPolicy", pendulum(), seed=0).policy
    for shift, expected in ((0.0, HORIZON), (1.0, HORIZON * N_ENVS)):
        copies = [copy.deepcopy(policy) for _ in range(N_ENVS)]
        copies[3].action_net.bias.data += shift
        passes = [count_passes(one) for one in copies]
        one_wave(lambda copies=copies: problem(pendulum, copies.pop()))
        assert sum(map(len, passes)) == expected


def test_a_disturbance_of_the_users_own_is_batched_too():
    class Dropout(Disturbance):
        def disturb_observation(self, observation, value):
            return observation * value

    model = PPO("MlpPolicy", Slider(), seed=0)
    passes = count_passes(model.policy)
    one_wave(lambda: pushed(controller=model, disturbance=Dropout([0.1, 0.9])))
    assert len(passes) == 4


def test_an_outer_wrapper_that_changes_the_disturbance_still_does():
    model = PPO("MlpPolicy", pendulum(), seed=0)
    model.policy.action_net.weight.data *= 100

    def make():
        env = problem(pendulum, model)
        return gym.wrappers.TransformAction(env, np.negative, env.action_space)

    assert_as_one_by_one(one_wave(make), make())


def test_a_chaotic_failure_is_replayed_with_the_rounding_that_it_had():
    class Doubling(Slider):
        def step(self, control):
            self.x = (3 * self.x + control) % 1
            return self.x.copy(), 0.0, False, False, {}

    model = SAC("MlpPolicy", Doubling(), seed=0, buffer_size=1)
    noise = ObservationNoise(stats.norm())
    run = MonteCarlo(env=lambda: pushed(Doubling(), model, noise, threshold=0.5, horizon=30), seed=0, n_envs=13)
    run.learn(total_episodes=26)
    assert all(run.replay(failure).reproduced for failure in run.failures(5))


@pytest.mark.parametrize("module", [False, True])
def test_a_function_or_a_module_can_opt_in(module):
    shapes = []

    class Law(th.nn.Module):
        def forward(self, observations):
            shapes.append(tuple(observations.shape))
            return observations[:, 2] > 0

    controller = Law() if module else Law().forward
    episodes = one_wave(lambda: problem(cartpole, controller, vectorized=True))
    assert shapes == [(N_ENVS, 4)] * HORIZON
    assert_as_one_by_one(episodes, problem(cartpole, lambda obs: int(obs[2] > 0)))
    assert_as_one_by_one(episodes, problem(cartpole, controller, vectorized=True))


def test_a_batch_that_raises_costs_only_the_episodes_at_fault():
    def controller(observations):
        if (observations > 1).any():
            raise OverflowError
        return np.zeros_like(observations)

    with pytest.warns(UserWarning, match="undecided"):
        result = counted(
            lambda: pushed(controller=controller, horizon=2, threshold=99, vectorized=True), on_error="bound"
        )
    assert_agrees(result, stats.norm.sf(1), precision=0.2)


def test_a_vectorized_function_that_reads_its_own_environment_is_found_out():
    def make():
        env = Slider()
        return pushed(env, lambda observations: np.full_like(observations, -env.x[0]), vectorized=True)

    with pytest.warns(UserWarning, match="disturb each other"):
        result = counted(make, threshold=1.0)
    assert_agrees(result, stats.norm.sf(1), precision=0.2)


def test_what_cannot_be_vectorized_is_refused():
    class Remembering:
        reset = __call__ = print

    with pytest.raises(ValueError, match="keeps a state"):
        problem(cartpole, Remembering(), vectorized=True)
    with pytest.raises(ValueError, match="for each, with shape"):
        counted(lambda: problem(cartpole, lambda obs: int(obs.sum() > 0), vectorized=True))
