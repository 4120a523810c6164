"""The controller is the one that would be deployed."""

import copy
import pickle

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from sb3_contrib import MaskablePPO, RecurrentPPO
from scipy import stats
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from algorithms import MonteCarlo
from rare_gym import ActionSlip, ObservationNoise
from tests.problems import Slider, Sum, assert_agrees, counted, pushed

sf = stats.norm.sf
BRAKE = np.array([-0.5])  # at each of four steps, which makes the probability sf(2)


def agent(venv=None, algorithm=PPO, bias=0.0):
    model = algorithm("MlpPolicy", venv or Slider(), seed=0, policy_kwargs={"net_arch": []})
    model.policy.action_net.weight.data.zero_()
    model.policy.action_net.bias.data.fill_(bias)
    return model


class Shield(PPO):
    def predict(self, observation, *args, **keywords):
        return super().predict(observation, *args, **keywords)[0] + BRAKE, None


class BareShield(PPO):
    def predict(self, observation):
        return BRAKE


class OwnMethod(PPO):
    def brake(self, observation):
        return BRAKE


class Supervisor:
    def __init__(self):
        self.policy = agent().policy


class Calling(Supervisor):
    def __call__(self, observation):
        return BRAKE


class Acting(Supervisor):
    def act(self, observation):
        return BRAKE


class Predicting(Supervisor):
    def predict(self, observation, deterministic=False):
        return BRAKE * deterministic, None


def patched():
    model = agent()
    model.predict = lambda observation, **_: (BRAKE, None)
    return model


BRAKING = {
    "overridden": lambda: agent(algorithm=Shield),
    "its method": lambda: agent(algorithm=Shield).predict,
    "no keywords": lambda: agent(algorithm=BareShield),
    "another method": lambda: agent(algorithm=OwnMethod).brake,
    "patched": patched,
    "a pair": lambda: lambda observation: (BRAKE, None),
    "call": Calling,
    "act": Acting,
    "predict": Predicting,
    "stacked": lambda: agent(VecFrameStack(DummyVecEnv([Slider]), 3), bias=-0.5),
    "normalized": lambda: agent(VecNormalize(DummyVecEnv([Slider])), bias=-0.5),
}


@pytest.mark.parametrize("kind", BRAKING)
def test_the_users_own_code_around_a_model_runs_also_in_a_copy(kind):
    env = pushed(controller=BRAKING[kind]())
    for one in (env, cloudpickle.loads(cloudpickle.dumps(copy.deepcopy(env)))):
        one.reset(seed=0)
        assert [one.step(np.zeros(1))[1] for _ in range(4)] == [0, 0, 0, -2]


@pytest.mark.parametrize("kind", ["overridden", "stacked"])
def test_a_braking_model_fails_as_often_as_it_should(kind):
    controller = BRAKING[kind]()
    assert_agrees(counted(lambda: pushed(controller=controller), 1_500), sf(2), precision=0.2)


@pytest.mark.parametrize("kind", ["overridden", "act"])
def test_a_model_that_does_not_just_draw_from_its_policy_is_no_nominal(kind):
    with pytest.raises(ValueError, match="predict of its own"):
        MonteCarlo(env=Slider, nominal=BRAKING[kind](), threshold=1.0)


def test_a_method_of_the_environment_does_not_reset_it_again():
    class Own(Slider):
        def reset(self, **keywords):
            super().reset(**keywords)
            self.x = self.np_random.normal(size=1)
            return self.x.copy(), {}

        def __autopilot(self, observation):
            return self.x

        def problem(self):
            return pushed(self, self.__autopilot, horizon=1, threshold=5**0.5)

    assert_agrees(counted(lambda: Own().problem()), sf(1))


class FromArray(th.nn.Linear):
    def forward(self, observation):
        return super().forward(th.from_numpy(observation))


def identity(module):
    for name, parameter in module.named_parameters():
        parameter.data.fill_(float("weight" in name))
    return module


NETWORKS = {
    "module": lambda: identity(th.nn.Linear(1, 1)),
    "double": lambda: identity(th.nn.Linear(1, 1).double()),
    "dropout and batch norm": lambda: identity(th.nn.Sequential(th.nn.Dropout(), th.nn.BatchNorm1d(1, eps=1e-12))),
    "takes arrays": lambda: identity(FromArray(1, 1)),
    "function": lambda: lambda obs, net=identity(th.nn.Linear(1, 1)): net(th.as_tensor(obs)).detach().numpy(),  # noqa: B008
}


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_torch_controller(kind):
    network = NETWORKS[kind]()
    env = pushed(Slider(np.float32), network, ObservationNoise(stats.norm(0, 2)), horizon=1)
    assert_agrees(counted(env, 700), sf(1))
    assert getattr(network, "training", True)


def test_a_module_whose_output_is_no_action_is_told_so():
    env = pushed(Sum(spaces.Discrete(2)), th.nn.Linear(1, 2), ActionSlip(0.1))
    with pytest.raises(ValueError, match="argmax"):
        counted(env, on_error="bound")


class Recorded(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.controls = []

    def step(self, action):
        self.controls.append(action)
        return self.env.step(action)


def pendulum():
    return Recorded(gym.make("Pendulum-v1"))


def keyed():
    env = pendulum()
    return gym.wrappers.TransformObservation(env, lambda obs: {"a": obs}, spaces.Dict(a=env.observation_space))


def normalized(venv):
    venv = VecNormalize(venv, training=False)
    for statistics in venv.obs_rms.values() if isinstance(venv.obs_rms, dict) else [venv.obs_rms]:
        statistics.mean += 0.3
    return venv


@pytest.mark.parametrize(
    ("make", "wrap", "algorithm", "policy"),
    [
        (pendulum, lambda venv: VecFrameStack(normalized(venv), 3), PPO, "MlpPolicy"),
        (pendulum, lambda venv: normalized(VecFrameStack(venv, 2, "first")), PPO, "MlpPolicy"),
        (keyed, lambda venv: VecFrameStack(normalized(venv), 2), PPO, "MultiInputPolicy"),
        (pendulum, normalized, RecurrentPPO, "MlpLstmPolicy"),
    ],
)
def test_a_model_acts_as_in_its_training_environment(make, wrap, algorithm, policy):
    trained_in, inner = make(), make()
    venv = wrap(DummyVecEnv([lambda: trained_in]))
    model = algorithm(policy, venv, seed=0)
    env = pushed(inner, model, ObservationNoise(stats.norm(), key="a" if make is keyed else None), risk=lambda *_: 0)
    for seed in (0, 1):
        venv.seed(seed)
        observation, state = venv.reset(), None
        env.reset(seed=seed)
        for _ in range(4):
            action, state = model.predict(observation, state, deterministic=True)
            observation = venv.step(action)[0]
            env.step(np.zeros(3))
    assert np.allclose(*(one.get_wrapper_attr("controls") for one in (inner, trained_in)), rtol=1e-5, atol=0)


def test_a_loaded_model_that_has_lost_its_frame_stack_is_refused(tmp_path):
    BRAKING["stacked"]().save(tmp_path / "agent")
    with pytest.raises(ValueError, match="env=VecFrameStack"):
        pushed(controller=PPO.load(tmp_path / "agent"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("algorithm", "options"), [(PPO, {"n_steps": 8, "batch_size": 8}), (SAC, {"buffer_size": 9})])
def test_a_loaded_model_that_has_lost_its_statistics_is_warned_of(algorithm, options, tmp_path):
    venv = VecNormalize(DummyVecEnv([Slider]))
    algorithm("MlpPolicy", venv, seed=0, **options).learn(8).save(tmp_path / "normalized")
    algorithm("MlpPolicy", Slider(), seed=0, **options).learn(8).save(tmp_path / "raw")
    with pytest.warns(UserWarning, match="vec_normalize="):
        pushed(controller=algorithm.load(tmp_path / "normalized"))
    pushed(controller=algorithm.load(tmp_path / "normalized"), vec_normalize=pickle.loads(pickle.dumps(venv)))
    pushed(controller=algorithm.load(tmp_path / "raw"))


class Masked(Sum):
    def action_masks(self):
        return np.arange(3) == self.t % 3


def test_masks_reach_a_maskable_model():
    inner = Masked(spaces.Discrete(3), 9)
    model = MaskablePPO("MlpPolicy", Masked(spaces.Discrete(3), 9), seed=0)
    env = pushed(inner, model, ActionSlip(0.1))
    env.reset()
    for _ in range(4):
        env.step(0)
    assert inner.actions == [0, 1, 2, 0]
    with pytest.raises(ValueError, match="ActionMasker"):
        pushed(Sum(spaces.Discrete(3)), model, ActionSlip(0.1))
    with pytest.raises(ValueError, match="action masks"):
        MonteCarlo(env=inner, nominal=model, threshold=1.0)
