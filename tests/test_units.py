"""No estimate or sensitivity depends on the units of the inputs."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from rare_gym import BatchableEnv, Correlated, LimitState, ObservationNoise
from rare_gym.nominal import parse_nominal
from rare_gym.nominal.covariance import covariance_root
from tests.problems import LIGHT, Sum, assert_agrees, light, thorough, unbounded
from tests.version_2 import Tally, tally

CORRELATION = 0.5 + 0.5 * np.eye(3)
UNITS = [(1e-10, 1.0, 1e10), thorough((1e10, 1e-10, 1e-3)), thorough((1e-10,) * 3), thorough((1e10,) * 3)]
sf = stats.norm.sf


def covariance(units):
    root = units[:, None] * np.linalg.cholesky(CORRELATION)
    return stats.multivariate_normal(np.zeros(3), stats.Covariance.from_cholesky(root))


def summed(nominal, limit, units):
    return LimitState(lambda x: limit - (x / units).sum(axis=1), nominal, vectorized=True)


class Channels(BatchableEnv):
    """Sums each input for three steps, and observes the sums in their own units. So does its score, in the first's."""

    def __init__(self, units, width):
        self.units, self.nominal = np.resize(units, width), stats.norm(0, np.resize(units, width))
        self.observation_space, self.action_space = unbounded(1 + width), unbounded(width)
        self.failure_threshold = 4 * 3**0.5 * units[0]

    def start(self, seeds):
        return np.zeros((len(seeds), 1 + len(self.units)))

    def advance(self, states, actions):
        states = states + np.column_stack([np.ones(len(states)), actions])
        ended = states[:, 0] == 3
        return states, ended * (states[:, 1:] / self.units).max(axis=1) * self.units[0], ended


def alarms(units):
    plant = Tally(spaces.Discrete(2))
    plant = gym.wrappers.TransformObservation(plant, lambda _: np.zeros(3), unbounded(3))
    return tally(plant, lambda obs: int((obs / units).sum() > 6**0.5), ObservationNoise(covariance(units)), 3.5, 4)


PROBLEMS = {
    "covariance": (lambda units: summed(covariance(units), 4 * 6**0.5, units), sf(4)),
    "plain covariance": (
        lambda units: summed(
            stats.multivariate_normal(cov=CORRELATION * np.outer(units, units), allow_singular=True), 4 * 6**0.5, units
        ),
        sf(4),
    ),
    "copula": (
        lambda units: summed(Correlated([stats.norm(0, u) for u in units], CORRELATION), 4 * 6**0.5, units),
        sf(4),
    ),
    "marginals": (lambda units: summed([stats.expon(0, u) for u in units], 15.0, units), stats.gamma(3).sf(15)),
    "steps": (partial(Channels, width=3), 1 - stats.norm.cdf(4) ** 3),
    "modes": (partial(Channels, width=6), 1 - stats.norm.cdf(4) ** 6),
    "controls": (alarms, sf(1) ** 4),
}


@pytest.mark.parametrize("units", UNITS, ids=str)
@pytest.mark.parametrize("name", PROBLEMS)
def test_rescaled_inputs_change_no_estimate_nor_its_error(name, units):
    make, truth = PROBLEMS[name]
    plain, rescaled = (
        PGAIS(env=partial(make, np.array(one)), seed=0, **LIGHT).learn(total_episodes=4_000)
        for one in ((1.0,) * 3, units)
    )
    assert_agrees(rescaled.estimate(), truth)
    assert rescaled.estimate().standard_error < 2 * plain.estimate().standard_error
    with warnings.catch_warnings(action="ignore"):
        for one, other in zip(plain.sensitivity(), rescaled.sensitivity(), strict=True):
            assert abs(one.spread - other.spread) < 4 * np.hypot(one.spread_error, other.spread_error)
            assert abs(one.shift - other.shift) < 4 * np.hypot(one.shift_error, other.shift_error)


@pytest.mark.parametrize(("algorithm", "name"), [(CEM, "covariance"), (VBAIS, "steps")])
def test_the_other_algorithms(algorithm, name):
    make, truth = PROBLEMS[name]
    options = {} if algorithm is CEM else light(algorithm)
    model = algorithm(env=make(np.array([1e-10, 1.0, 1e10])), seed=0, **options)
    assert_agrees(model.learn(total_episodes=6_000).estimate(), truth)


@given(st.lists(st.sampled_from([*10.0 ** np.arange(-10, 11), 0.0]), min_size=2, max_size=6), st.integers(0, 99))
def test_a_root_gives_back_every_correlation(deviations, seed):
    deviations = np.array(deviations)
    factors = np.random.default_rng(seed).normal(size=(len(deviations), 1 + seed % 6))  # often singular
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    root = covariance_root(factors @ factors.T * np.outer(deviations, deviations))
    varying = deviations > 0
    unit = root[varying] / deviations[varying, None]
    assert unit @ unit.T == pytest.approx((factors @ factors.T)[np.ix_(varying, varying)], abs=1e-3)
    assert np.abs(root[~varying]).max(initial=0.0) < 1e-6


def test_the_density_is_in_the_inputs_own_units():
    distribution = covariance(np.array([1e-10, 3.0, 1e7]))
    nominal = parse_nominal(distribution, unbounded(1), unbounded(3)).given(np.zeros((1, 1)))
    draws = np.random.default_rng(0).normal(size=(5, 3))
    assert nominal.log_density(draws) == pytest.approx(distribution.logpdf(nominal.actions(draws)))


def test_a_change_in_a_small_input_is_seen_beside_a_large_one():
    def model(small):
        nominal = stats.norm(0, [small, 1e10])
        return MonteCarlo(env=Sum(unbounded(2)), nominal=lambda observation: nominal, threshold=0.0, probe=False)

    first = model(1e-10)
    assert first.identity.has_nominal(model(1e-10).policy.nominal)
    assert not first.identity.has_nominal(model(1.01e-10).policy.nominal)
