import copy
import operator

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from algorithms import PGAIS, VBAIS, MonteCarlo
from benchmarks.problems.truths import slip_probability
from examples import cartpole, cliff_walking
from rare_gym import ActionNoise, ActionSlip, AdversarialWrapper, Disturbance, ObservationNoise, check_problem
from tests.problems import LIGHT, Sum, assert_agrees, normal_sum, unbounded


class Cart(gym.Env):
    """x' = x + u + wind."""

    observation_space = action_space = unbounded(1)
    wind = 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1)
        return self.x, {}

    def step(self, action):
        self.x = self.x + action + self.wind
        return self.x, 0.0, False, False, {}


class Wind(Disturbance):
    def disturb_environment(self, env, value):
        env.unwrapped.wind = value


def position(obs, reward, terminated, info):
    return obs[0]


def cart(disturbance, controller=lambda obs: -obs, **kwargs):
    return AdversarialWrapper(
        Cart(), controller, disturbance, **{"risk": position, "threshold": 4.0, "horizon": 3} | kwargs
    )


def test_controller_sees_the_noise_and_risk_the_truth():
    seen, judged = [], []
    env = cart(
        ObservationNoise(stats.norm()),
        lambda obs: seen.append(obs[0]) or np.ones(1),
        risk=lambda obs, *_: judged.append(obs[0]) or -obs[0],
    )
    env.reset(seed=0)
    steps = [env.step(np.array([10.0])) for _ in range(3)]
    assert (seen, judged) == ([10, 11, 12], [1, 2, 3])
    assert [step[0].tolist() for step in steps] == [[1, 1, -1], [2, 2, -1], [3, 3, -1]]
    assert [step[1:4] for step in steps] == [(0, False, False), (0, False, False), (-1, False, True)]


@pytest.mark.parametrize(
    ("make", "truth"),
    [
        (lambda: cart(ObservationNoise(stats.norm())), 1 - stats.norm.cdf(4) ** 3),
        (lambda: cart(ActionNoise(stats.norm()), reduce="last"), stats.norm.sf(4)),
        (
            lambda: cart([ObservationNoise(stats.norm(0, 0.3)), ActionNoise(stats.norm(0, 0.4))], reduce="sum"),
            stats.norm.sf(4 / 0.75**0.5),
        ),
        (lambda: cart(Wind(stats.norm(0, 0.3), once_per_episode=True), lambda obs: 0 * obs), stats.norm.sf(4 / 0.9)),
        (
            lambda: cart(ActionNoise(stats.norm()), risk=lambda obs, *_: obs[0] - 100, threshold=-96),
            1 - stats.norm.cdf(4) ** 3,
        ),
        (
            lambda: cart([Wind([0.999, 0.001]), ActionNoise(stats.norm())], reduce="last"),
            np.dot([0.999, 0.001], stats.norm.sf([4, 3])),
        ),
    ],
    ids=["max", "last", "several", "once", "negative", "mixed"],
)
def test_closed_forms(make, truth):
    assert_agrees(PGAIS(env=make, seed=0, **LIGHT).learn(total_episodes=4_000).estimate(), truth)


@pytest.mark.thorough
@pytest.mark.parametrize("algorithm", [PGAIS, VBAIS])
def test_slips_agree_with_the_transition_table(algorithm):
    walk = cliff_walking
    truth = slip_probability(
        walk.ENV_ID, walk.keep_to_the_top, walk.rows_towards_the_cliff, max, walk.SLIP, 1.5, walk.HORIZON
    )
    assert truth < 1e-6
    assert_agrees(
        algorithm(env=walk.make_problem, seed=0).learn(total_episodes=5_000).estimate(),
        truth,
        precision=0.0125,
    )


def test_transitions_that_we_do_not_control():
    """The ice's own luck leaves any proposal a squared coefficient of variation of 16, so errors start at 6%."""

    def make():
        return AdversarialWrapper(gym.make("FrozenLake-v1"), lambda cell: 3, ActionSlip(0.02), depth, 2.5, "sum", 6)

    def depth(cell, *_):
        return cell // 4

    truth = slip_probability("FrozenLake-v1", lambda cell: 3, depth, operator.add, 0.02, 2.5, 6)
    assert_agrees(PGAIS(env=make, seed=0, **LIGHT).learn(total_episodes=6_000).estimate(), truth, precision=0.15)


def test_slip_respects_a_start_and_covers_every_control():
    inner = Sum(spaces.Discrete(2, start=7), 9)
    env = AdversarialWrapper(inner, lambda obs: 8, ActionSlip(0.1), position, 1.0)
    env.reset()
    for value in range(3):
        env.step(value)
    assert inner.actions == [8, 7, 8]
    assert env.nominal == pytest.approx([0.9, 0.05, 0.05])


class Counting:
    def reset(self):
        self.calls = 0

    def __call__(self, obs):
        self.calls += 1
        return np.array([float(self.calls)])


@pytest.mark.parametrize("as_method", [False, True])
def test_a_stateful_controller_is_reset_and_never_shared(as_method):
    shared = Counting()
    controller = shared.__call__ if as_method else shared
    model = MonteCarlo(env=lambda: cart(ObservationNoise(stats.norm()), controller), seed=0).learn(total_episodes=100)
    assert set(model.record.batches[0].scores) == {6.0}


def test_sb3_controller_keeps_frozen_statistics():
    venv = VecNormalize(make_vec_env("Pendulum-v1", seed=0))
    agent = PPO("MlpPolicy", venv, n_steps=64, n_epochs=1, seed=0, device="cpu").learn(64)
    statistics, controls = copy.deepcopy(venv), []
    inner = gym.wrappers.TransformAction(gym.make("Pendulum-v1"), lambda u: controls.append(u) or u, None)
    env = AdversarialWrapper(inner, agent, ObservationNoise(stats.norm()), position, 1.0)
    venv.obs_rms.mean += 50
    observation = env.reset(seed=0)[0][:3]
    env.step(np.full(3, 0.1))
    assert controls[0] == pytest.approx(
        agent.predict(statistics.normalize_obs(observation + 0.1), deterministic=True)[0]
    )


def test_a_nan_risk_is_not_swallowed_by_max():
    risks = iter([1.0, np.nan, 1.0])
    with pytest.raises(ValueError, match=r"score is NaN in episode 0 .*step 2"):
        MonteCarlo(env=cart(ActionNoise(stats.norm()), risk=lambda *_: next(risks)), probe=False).learn(
            total_episodes=1
        )


@pytest.mark.filterwarnings("ignore")
def test_wrapper_keeps_gymnasiums_contract():
    env = cartpole.make_problem()
    assert env.observation_space.contains(env.reset(seed=0)[0])
    check_env(cart(ActionNoise(stats.norm())), skip_render_check=True)


@pytest.mark.parametrize(
    ("disturbance", "kwargs", "words"),
    [
        (ActionSlip(0.1), {}, "ActionNoise"),
        (stats.norm(), {}, "ObservationNoise"),
        (ObservationNoise(stats.norm([0, 0])), {}, "shape"),
        (ObservationNoise(stats.norm()), {"reduce": "mean"}, "'max'"),
        (ObservationNoise(stats.norm()), {"horizon": 0}, "horizon"),
        (ObservationNoise(stats.norm()), {"controller": 3}, "controller must be"),
    ],
)
def test_bad_arguments(disturbance, kwargs, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cart(disturbance, **kwargs)


class Unseeded(Cart):
    def reset(self, *, seed=None, options=None):
        self.x = np.random.default_rng().normal(size=1)
        return self.x, {}


@pytest.mark.parametrize(
    ("env", "words"),
    [
        (Sum(spaces.Discrete(3), nominal=[0.5, 0.5], threshold=1), "must have 3 probabilities"),
        (normal_sum(value=lambda action: 0), "never varies"),
        (normal_sum(value=lambda action: np.nan), "NaN"),
        (normal_sum(value=lambda action: np.random.default_rng().normal()), "two different episodes"),
        (normal_sum(threshold=-99), "All 30 episodes failed"),
        (normal_sum(threshold=None), "threshold="),
        (
            AdversarialWrapper(Unseeded(), np.negative, ActionNoise(stats.norm()), position, 9, horizon=2),
            "ignores its seed",
        ),
        (cart(ActionNoise(stats.norm()), horizon=None), "may never end"),
        (Sum(spaces.Box(-1, 1), nominal=stats.norm(), threshold=1), "outside the action space"),
    ],
)
def test_check_problem_names_what_is_wrong(env, words, capsys):
    report = check_problem(env, max_episode_steps=200)
    assert len(report.findings) == 1
    assert words in capsys.readouterr().out


def test_check_problem_passes_a_sound_problem():
    assert check_problem(cartpole.make_problem).ok
