import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from scipy import integrate, stats
from stable_baselines3 import DQN, PPO, SAC

from algorithms import PGAIS, VBAIS
from rare_gym.nominal import parse_nominal
from tests.problems import LIGHT, Streak, Sum, assert_agrees, enumerate_sum, light, thorough, unbounded

COVARIANCE = [[1.0, 0.8], [0.8, 2.0]]
TRUNCATED, LOG_NORMAL = stats.truncnorm(-1, 4), stats.lognorm(0.8)
VECTORS = [[0.9, 0.1], [0.9, 0.0, 0.1]]
CASES = {
    "uniform": (spaces.Box(0, 1, (3,)), 1, stats.uniform(), 2.9, 0.1**3 / 6),
    "truncated": (unbounded(1), 1, TRUNCATED, 3.8, TRUNCATED.sf(3.8)),
    "exponential": (unbounded(1), 3, stats.expon(), 17.0, stats.gamma(3).sf(17)),
    "log-normal": (unbounded(), 1, LOG_NORMAL, 30.0, LOG_NORMAL.sf(30)),
    "correlated": (unbounded(2), 1, stats.multivariate_normal([1, 0], COVARIANCE), 9.0, stats.norm.sf(8 / 4.6**0.5)),
    "array": (unbounded(2, 2), 1, stats.norm([0, 1], [1, 2]), 14.0, stats.norm.sf(12 / 10**0.5)),
    "list": (unbounded(2), 1, [stats.gamma(2), stats.expon()], 15.0, stats.gamma(3).sf(15)),
    "poisson": (spaces.Box(0, 999, (1,), int), 2, stats.poisson(2), 13.5, stats.poisson(4).sf(13)),
    "mixed": (
        unbounded(2),
        1,
        [stats.bernoulli(0.01), stats.norm()],
        4.5,
        np.dot([0.99, 0.01], stats.norm.sf([4.5, 3.5])),
    ),
    "start": (spaces.Discrete(3, start=-5), 4, [0.9, 0.0, 0.1], -12.5, 1e-4),
    "multi-discrete": (spaces.MultiDiscrete([2, 3], start=[1, 1]), 3, VECTORS, 12.5, enumerate_sum(VECTORS, 3, 6.5)),
    "multi-binary": (spaces.MultiBinary(3), 3, [0.1] * 3, 5.5, stats.binom(9, 0.1).sf(5)),
}


# VB-AIS sees only the draws, so it gets one case for each of their layouts.
LAYOUTS = ("exponential", "mixed", "multi-discrete", "correlated", "start", "multi-binary")


@pytest.mark.parametrize(
    ("algorithm", "case"),
    [(PGAIS, case) for case in CASES]
    + [(VBAIS, case) for case in LAYOUTS[:3]]
    + [thorough(VBAIS, case) for case in LAYOUTS[3:]],
)
def test_every_form_of_nominal(algorithm, case):
    space, horizon, nominal, threshold, truth = CASES[case]
    model = algorithm(
        env=lambda: Sum(space, horizon), n_envs=125, nominal=nominal, threshold=threshold, seed=0, **light(algorithm)
    )
    assert_agrees(model.learn(total_episodes=2_500).estimate(), truth, precision=0.15)
    assert all(space.contains(np.asarray(action)) for action in model.problem.env.plain_env.actions)


def test_log_likelihoods_are_scipys():
    parts = [stats.multivariate_normal([1, 0], COVARIANCE), LOG_NORMAL, stats.norm(1, 3), stats.binom(3, 0.2)]
    nominal = parse_nominal(parts, unbounded(1), unbounded(5))
    draws = nominal.sample(20, np.random.default_rng(0))
    x = nominal.actions(draws)
    expected = (
        parts[0].logpdf(x[:, :2]) + parts[1].logpdf(x[:, 2]) + parts[2].logpdf(x[:, 3]) + parts[3].logpmf(x[:, 4])
    )
    assert nominal.log_density(draws) == pytest.approx(expected)


def test_far_tails_keep_their_digits():
    actions = parse_nominal(stats.expon(), unbounded(1), unbounded(1)).actions(np.array([[12.0], [-12.0]]))
    assert actions[:, 0] == pytest.approx([-stats.norm.logsf(12), stats.norm.cdf(-12)], rel=1e-9, abs=0)


def test_a_clipped_draw_is_weighed_unclipped_and_warned_of_once():
    env = Sum(spaces.Box(-1, 1, (1,), np.float64), 3, nominal=stats.norm(), threshold=2.999999)
    with pytest.warns(UserWarning, match="0.317 of its mass") as caught:
        result = PGAIS(env=env, seed=0, **LIGHT).learn(total_episodes=2_500).estimate()
    assert len(caught) == 1
    assert np.abs(env.actions).max() == 1
    assert_agrees(result, stats.norm.sf(1) ** 3)


@pytest.mark.parametrize("algorithm", [PGAIS, VBAIS])
def test_state_dependent_probabilities(algorithm):
    model = algorithm(env=Streak, nominal=lambda run: [1 - 1 / (run + 2), 1 / (run + 2)], seed=0, **LIGHT)
    assert_agrees(model.learn(total_episodes=3_000).estimate(), 1 / 5040)


class Clocked(Sum):
    observation_space = spaces.Box(0, 9, (1,))

    def observe(self):
        return np.array([self.t], np.float32)


def test_state_dependent_density():
    model = PGAIS(
        env=lambda: Clocked(unbounded(1), 2), nominal=lambda t: stats.norm(t[0], 1 + t[0]), threshold=9.0, seed=0
    )
    assert_agrees(model.learn(total_episodes=2_000).estimate(), stats.norm.sf(8 / 5**0.5))


@pytest.mark.parametrize(
    ("space", "horizon", "threshold", "truth"),
    [
        (spaces.Discrete(2), 10, 9.5, 0.5**10),
        (spaces.MultiBinary(2), 5, 9.5, 0.5**10),
        (spaces.MultiDiscrete([2, 3]), 4, 11.5, 6.0**-4),
        (spaces.Box(-50, 50, (1,)), 2, 5.0, stats.norm.sf(5 / 2**0.5)),
    ],
)
def test_failure_rate_of_a_stochastic_sb3_policy(space, horizon, threshold, truth):
    agent = PPO(
        "MlpPolicy", Sum(space, horizon), seed=0, device="cpu"
    )  # uniform or standard normal at a zero observation
    model = PGAIS(env=lambda: Sum(space, horizon), nominal=agent, threshold=threshold, seed=0, **LIGHT)
    assert_agrees(model.learn(total_episodes=2_000).estimate(), truth, precision=0.12)


def test_squashed_policy_as_nominal():
    space = spaces.Box(0, 4, (1,))
    agent = SAC("MlpPolicy", Sum(space), seed=0, buffer_size=1, device="cpu")
    with th.no_grad():
        sampled = agent.predict(np.zeros((20_000, 1), np.float32))[0][:, 0]
    nominal = parse_nominal(agent, Sum.observation_space, space).given(np.zeros((4_001, 1)))
    assert stats.ks_2samp(nominal.actions(nominal.sample(4_001, np.random.default_rng(0)))[:, 0], sampled).pvalue > 1e-3
    grid = np.linspace(-7, 7, 4_001)[:, None]
    assert integrate.trapezoid(np.exp(nominal.log_density(grid)), nominal.actions(grid)[:, 0]) == pytest.approx(
        1, abs=1e-3
    )


@pytest.mark.parametrize(
    ("space", "nominal", "words"),
    [
        (spaces.Discrete(2), [0.5, 0.6], "sum to 1.1"),
        (spaces.Discrete(2), [0.5, 0.25, 0.25], "must have 2"),
        (spaces.Discrete(2), [1.5, -0.5], "negative"),
        (spaces.Discrete(2), [np.nan, 1.0], "NaN"),
        (spaces.Discrete(2), stats.norm(), "not a density"),
        (spaces.Discrete(2), lambda observation: [0.5, 0.6], "At the observation"),
        (spaces.MultiDiscrete([2, 2]), [0.5, 0.5], "2 coordinates"),
        (unbounded(2), [0.5, 0.5], "scipy.stats"),
        (unbounded(2), stats.norm, "frozen"),
        (unbounded(2), [stats.norm()] * 3, "covers 3"),
        (unbounded(2), stats.norm(0, [1, 1, 1]), "shape"),
        (unbounded(2), stats.norm(0, -1), "invalid parameter"),
        (unbounded(2), stats.expon(np.nan), "invalid parameter"),
    ],
)
def test_bad_nominals_raise_with_the_cause(space, nominal, words):
    env = Sum(space)
    with pytest.raises(ValueError, match=words):
        PGAIS(env=env, nominal=nominal, threshold=1.0)
    assert env.steps_taken == 0


def test_a_deterministic_policy_is_no_nominal():
    with pytest.raises(ValueError, match="AdversarialWrapper"):
        PGAIS(env=gym.make("CartPole-v1"), nominal=DQN("MlpPolicy", "CartPole-v1", buffer_size=1), threshold=1.0)
