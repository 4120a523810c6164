"""SciPy's other kinds of distribution, and their far tails."""

from functools import partial

import numpy as np
import pytest
from gymnasium import spaces
from scipy import integrate, special, stats

from algorithms import MonteCarlo
from algorithms.cli import main
from rare_gym import ActionNoise, Disturbance
from rare_gym.nominal import parse_nominal
from tests.problems import Drift, Sum, assert_agrees, counted, learned, pushed, unbounded

sf = stats.norm.sf
DEVIATES = np.linspace(-12, 12, 49)
DATA = np.concatenate([np.random.default_rng(0).normal(size=300), [40.0]])


def needs(name):
    return pytest.mark.skipif(not hasattr(stats, name), reason=f"this SciPy has no {name}")


def quantiles(distribution, deviates=DEVIATES):
    return parse_nominal(distribution, unbounded(1), unbounded(1)).actions(np.reshape(deviates, (-1, 1)))[:, 0]


def mixture():
    return stats.Mixture([stats.Normal(), stats.Normal(mu=0, sigma=3)], weights=[0.999, 0.001])


@needs("Normal")
@pytest.mark.parametrize(
    ("make", "classic"),
    [
        (lambda: stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (lambda: 2 * stats.Normal() + 1, stats.norm(1, 2)),
        (lambda: stats.exp(stats.Normal()), stats.lognorm(1)),
        (lambda: stats.truncate(stats.Normal(), -1, 4), stats.truncnorm(-1, 4)),
        (lambda: stats.make_distribution(stats.gamma)(a=2.0), stats.gamma(2)),
        pytest.param(lambda: stats.Binomial(n=5, p=0.1), stats.binom(5, 0.1), marks=needs("Binomial")),
        pytest.param(lambda: stats.make_distribution(stats.poisson)(mu=2.0), stats.poisson(2), marks=needs("Binomial")),
    ],
)
def test_newer_distributions_are_their_classic_twins(make, classic):
    new, old = (parse_nominal(one, unbounded(1), unbounded(2)) for one in (make(), classic))
    draws = old.sample(50, np.random.default_rng(0))
    assert new.actions(draws) == pytest.approx(old.actions(draws))
    assert new.log_density(draws) == pytest.approx(old.log_density(draws))


@needs("Normal")
def test_newer_distributions_run():
    assert_agrees(counted(Drift, nominal=stats.Normal(mu=0, sigma=2)), sf(0.5))
    assert_agrees(counted(lambda: pushed(disturbance=ActionNoise(stats.Normal()))), sf(1))
    assert_agrees(counted(lambda: Sum(unbounded(2, 2)), nominal=stats.Normal(mu=[0, 1], sigma=1), threshold=4.0), sf(1))
    assert_agrees(
        learned(partial(Drift, horizon=1), 5_000, nominal=mixture(), threshold=8.0), 0.999 * sf(8) + 0.001 * sf(8 / 3)
    )


@needs("Mixture")
def test_a_mixture_keeps_its_tails_and_its_gaps():
    values = np.abs(quantiles(mixture()))
    assert 0.999 * sf(values) + 0.001 * sf(values / 3) == pytest.approx(sf(np.abs(DEVIATES)), rel=1e-4, abs=0)
    apart = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=5, b=6)], weights=[1 - 1e-6, 1e-6])
    assert quantiles(apart, stats.norm.isf([1.01e-6, 0.5e-6])) == pytest.approx([1, 5.5], rel=1e-4)


def test_a_kernel_density():
    density = stats.gaussian_kde(DATA, 0.1, weights=np.arange(len(DATA)) + 1)
    values, bandwidth = quantiles(density), density.covariance[0, 0] ** 0.5
    tails = (
        special.ndtr(np.where(DEVIATES > 0, 1, -1)[:, None] * (DATA - values[:, None]) / bandwidth) @ density.weights
    )
    assert tails == pytest.approx(sf(np.abs(DEVIATES)), rel=1e-3, abs=0)
    nominal = parse_nominal(density, unbounded(1), unbounded(1))
    assert nominal.log_density(DEVIATES[:, None]) == pytest.approx(density.logpdf(values), abs=0.01)
    result = counted(lambda: pushed(disturbance=ActionNoise(density), horizon=1, threshold=1.0))
    assert_agrees(result, density.integrate_box_1d(1, np.inf))
    with pytest.raises(ValueError, match="one dimension"):
        pushed(disturbance=Disturbance(stats.gaussian_kde(DATA[:300].reshape(2, -1))))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "distribution",
    [stats.invgauss(0.15), stats.f(29, 18), stats.rice(0.8), stats.moyal(), stats.pearson3(0.1), stats.alpha(3.6)],
)
def test_far_tails_where_scipys_inverse_fails(distribution):
    values = quantiles(distribution)
    assert (np.diff(values) > 0).all()
    for index in (2, 6, -8, -4):  # between 9 and 11 deviations out
        mass = integrate.quad(distribution.pdf, values[index], values[index + 1], epsabs=0)[0]
        assert mass == pytest.approx(abs(np.diff(sf(np.abs(DEVIATES[index : index + 2]))))[0], rel=0.01, abs=0)


@pytest.mark.filterwarnings("ignore")
def test_far_tails_of_each_coordinate():
    nominal = parse_nominal(stats.invgauss([0.15, 0.5]), unbounded(1), unbounded(2))
    values = nominal.actions(np.array([[11.0, -11.0], [-11.0, 11.0]]))
    assert stats.invgauss([0.15, 0.5]).sf(values.diagonal()) == pytest.approx([sf(11)] * 2, rel=0.01, abs=0)


@pytest.mark.parametrize("distribution", [stats.poisson(2), stats.geom(0.3), stats.binom(1000, 0.01)])
def test_far_tails_of_counts(distribution):
    values = quantiles(distribution, DEVIATES[25:])
    assert (distribution.sf(values) <= sf(DEVIATES[25:])).all()
    assert (distribution.sf(values - 1) > sf(DEVIATES[25:])).all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("nominal", "threshold", "truth"),
    [
        (stats.invgauss(0.15), 1.5, stats.invgauss(0.15 / 4, scale=16).sf(1.5)),
        (stats.cauchy(), 1e6, stats.cauchy(0, 4).sf(1e6)),
    ],
    ids=["imprecise", "heavy"],
)
def test_rare_sums(nominal, threshold, truth):
    assert_agrees(learned(Drift, 8_000, nominal=nominal, threshold=threshold), truth)


@pytest.mark.parametrize(
    ("nominal", "threshold", "truth"),
    [
        (stats.norm(0, [1.0, 0.0]), 1.0, sf(1)),
        (stats.multivariate_normal([0, 0], [[1, 1], [1, 1]], allow_singular=True), 1.0, sf(0.5)),
        (stats.poisson(2, loc=0.9), 6.0, stats.poisson(4).sf(4)),
    ],
)
def test_degenerate_and_shifted_noise(nominal, threshold, truth):
    assert_agrees(counted(lambda: Sum(unbounded(2)), nominal=nominal, threshold=threshold), truth)


def test_a_rare_value_of_a_shifted_distribution_is_not_lost():
    result = learned(lambda: Sum(unbounded(1)), 1_500, nominal=stats.bernoulli(1e-7, loc=0.9), threshold=1.5)
    assert_agrees(result, 1e-7)


@pytest.mark.parametrize(
    ("space", "nominal", "words"),
    [
        (spaces.Discrete(2), stats.binom(2, 1e-4), "1e-08 of its mass outside"),
        (spaces.Discrete(2), stats.bernoulli(0.1, loc=0.5), "outside"),
        (spaces.Discrete(9), stats.poisson(1), "outside"),
        (spaces.MultiBinary(2), stats.bernoulli([0.5, 1e-9], loc=[0, 1]), "outside"),
        (spaces.Box(0, 9, (1,), int), stats.bernoulli(0.5, loc=0.9), "on integers"),
    ],
)
def test_mass_that_the_space_cannot_hold_is_refused(space, nominal, words):
    with pytest.raises(ValueError, match=words):
        MonteCarlo(env=Sum(space), nominal=nominal, threshold=1.0)


def test_a_wide_discrete_distribution_on_a_space_that_holds_it():
    assert_agrees(counted(Sum(spaces.Discrete(400)), nominal=stats.randint(0, 400), threshold=299.5), 0.25)


class NoiseModel:
    """Its attributes have the names that SciPy's distributions give theirs."""

    dist, cov, pk = stats.norm(), 1.0, None

    def __call__(self, observation):
        return self.dist


@pytest.mark.parametrize("nominal", [NoiseModel(), partial(lambda scale, observation: stats.norm(0, scale), 1.0)])
def test_a_report_for_a_callable_nominal(nominal, tmp_path):
    MonteCarlo(env=Drift, nominal=nominal, seed=0).learn(total_episodes=10).save(tmp_path / "run.zip")
    assert main(["report", str(tmp_path / "run.zip"), "--out", str(tmp_path / "report.html")]) == 0
    assert "which depends on the observation" in (tmp_path / "report.html").read_text()
