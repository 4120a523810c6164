"""Measurements, heavy counts, angles and constants are taken as given. What is no distribution gets the right call."""

import tracemalloc

import numpy as np
import pytest
from gymnasium import spaces
from scipy import integrate, special, stats

from algorithms import PGAIS
from rare_gym import ActionNoise, Correlated, Disturbance, LimitState, ObservationNoise
from rare_gym.nominal import parse_nominal
from tests.problems import Sum, assert_agrees, counted, learned, pushed, unbounded

sf = stats.norm.sf
DEVIATES = np.array([-7.0, -4.5, -1.0, 0.3, 2.0, 4.5, 6.0, 7.0])


def quantiles(distribution, deviates=DEVIATES):
    return parse_nominal(distribution, unbounded(1), unbounded(1)).actions(deviates[:, None])[:, 0]


def table(values, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    return stats.rv_discrete(values=(values, weights / weights.sum()))


MEASURED = np.sort(np.random.default_rng(0).lognormal(size=20_000))
BINS = np.arange(3_000)


@pytest.mark.parametrize(
    ("distribution", "horizon", "threshold", "truth"),
    [
        (table(MEASURED), 1, MEASURED[-4:-2].mean(), 3 / 20_000),
        (table(-MEASURED)(loc=5.0), 1, 5 - MEASURED[:2].mean(), 1 / 20_000),
        (table(BINS, 0.99**BINS), 2, 1_800.5, stats.nbinom(2, 0.01).sf(1_800)),
    ],
    ids=["the top three", "shifted, and the very top", "a histogram, twice"],
)
def test_a_long_table_keeps_its_top(distribution, horizon, threshold, truth):
    env = Sum(unbounded(1), horizon, nominal=distribution, threshold=threshold)
    assert_agrees(learned(env, 4_000), truth, precision=0.08)


def test_a_long_table_gives_each_value_its_own_probability():
    weights = np.random.default_rng(0).uniform(size=500) + 0.5
    nominal = parse_nominal(table(BINS[:500], weights), unbounded(1), spaces.Box(0, 498, (1,), np.int64))
    edges = special.ndtri(weights.cumsum()[:-1] / weights.sum())[:, None]
    assert np.array_equal(nominal.actions(edges - 1e-9)[:, 0], BINS[:499])
    assert np.array_equal(nominal.actions(edges + 1e-9)[:, 0], BINS[1:500])
    assert np.exp(nominal.log_density(edges + 1e-9)) == pytest.approx(weights[1:] / weights.sum())
    assert nominal.mass_outside() == pytest.approx(weights[-1] / weights.sum())


def test_a_rare_value_among_common_ones_and_an_index_stay_categories():
    weights = np.where(BINS[:300] == 150, 1e-6, 1.0)
    assert parse_nominal(table(BINS[:300], weights), unbounded(1), unbounded(1)).layout == (0, 1, 300)
    env = pushed(disturbance=[Disturbance(np.full(300, 1 / 300)), ActionNoise(stats.norm())])
    assert parse_nominal(env.nominal, unbounded(1), env.action_space).layout == (1, 1, 300)


def zipf_tail(a):
    return lambda k: special.zeta(a, k + 1) / special.zeta(a)


def betanbinom_tail(k):
    """With n = 1, it is the mean of (1 - p)^(k + 1) under a beta(1.5, 2)."""
    return np.exp(special.betaln(1.5, 3 + k) - special.betaln(1.5, 2))


@pytest.mark.parametrize(
    ("distribution", "tail"),
    [
        (stats.zipf(2), zipf_tail(2)),
        (stats.zipf(1.2), zipf_tail(1.2)),
        (stats.betanbinom(1, 1.5, 2), betanbinom_tail),
        (stats.yulesimon(0.7), lambda k: k * special.beta(k, 1.7)),
        (stats.zipfian(2, 10**15), lambda k: zipf_tail(2)(k) - zipf_tail(2)(1e15)),
    ],
    ids=["zipf", "zipf without a mean", "betanbinom", "yulesimon", "zipfian"],
)
def test_heavy_counts_are_right_far_out_in_little_memory(distribution, tail):
    tracemalloc.start()
    values = quantiles(distribution)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * 2**20 and (values == np.round(values)).all()
    assert (tail(values) <= 1.001 * sf(DEVIATES)).all()
    assert (sf(DEVIATES)[4:] < 1.001 * tail(values[4:] - 1)).all()


def test_heavy_counts_with_several_parameters_in_a_box_of_integers():
    space = spaces.Box(0, np.iinfo(np.int64).max, (2,), np.int64)
    env = Sum(
        space, value=lambda counts: np.log(counts[1]), nominal=stats.zipf([1.1, 2.0]), threshold=np.log(1e7 + 0.5)
    )
    with pytest.warns(UserWarning, match="0.012 of its mass"):
        assert_agrees(learned(env, 4_000), zipf_tail(2)(1e7))
    assert min(map(min, env.actions)) == 1


@pytest.mark.parametrize(("kappa", "centre"), [(0.5, 0.0), (20.0, 0.0), (200.0, 3.0)])
def test_an_angle_stays_on_its_circle(kappa, centre):
    deviates = np.array([-30.0, -6.0, -4.5, 4.5, 6.0, 30.0])
    turned = quantiles(stats.vonmises(kappa, centre), deviates) - centre
    assert (np.abs(turned) <= np.pi).all()
    tails = [integrate.quad(stats.vonmises(kappa).pdf, abs(x), np.pi, epsabs=0)[0] for x in turned[1:-1]]
    assert tails == pytest.approx(sf(np.abs(deviates[1:-1])), rel=0.01, abs=0)


PAIR = stats.multivariate_normal([0, 0], np.eye(2) / 2)


@pytest.mark.parametrize(
    "env",
    [
        LimitState(lambda x: x[1] - x[0], [stats.norm(), 1.0]),
        LimitState(lambda x: x[0] - x[1] - x[2] + x[3], [3, PAIR, np.float32(-2)]),
        lambda: pushed(disturbance=[ActionNoise(stats.norm()), ActionNoise(0.5)], threshold=4.0),
        lambda: pushed(disturbance=[ActionNoise(-1, True), ActionNoise(stats.norm())], threshold=-2.0),
        lambda: Sum(spaces.MultiDiscrete([2, 5]), nominal=[stats.bernoulli(sf(1)), 3], threshold=3.5),
        lambda: Sum(spaces.Box(0, 9, (2,), int), nominal=[stats.bernoulli(sf(1)), 3], threshold=3.5),
    ],
)
def test_a_plain_number_is_a_constant(env):
    assert_agrees(counted(env), sf(1))


def test_a_constant_has_no_sensitivity():
    model = PGAIS(env=LimitState(lambda x: x[:, 1] - x[:, 0], [stats.norm(), 4.0], True), seed=0)
    assert_agrees(model.learn(total_episodes=3_000).estimate(), sf(4))
    assert [(entry.shift > 4, entry.spread == entry.shift == 0) for entry in model.sensitivity()] == [(1, 0), (0, 1)]


SAMPLES = MEASURED[:50]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: LimitState(np.sum, SAMPLES), "gaussian_kde"),
        (lambda: LimitState(np.sum, [stats.norm(), SAMPLES]), "gaussian_kde"),
        (lambda: LimitState(np.sum, SAMPLES.reshape(-1, 2)), "gaussian_kde"),
        (lambda: Correlated([SAMPLES, SAMPLES], np.eye(2)), "gaussian_kde"),
        (lambda: pushed(disturbance=ActionNoise(SAMPLES)), "gaussian_kde"),
        (lambda: pushed(disturbance=Disturbance(list(SAMPLES))), "gaussian_kde"),
        (lambda: LimitState(np.sum, {"load": stats.norm()}), r"names=list\(inputs\)"),
        (lambda: pushed(disturbance=Disturbance({"wind": stats.norm()})), r"name=list\(inputs\)"),
        (lambda: pushed(disturbance=ObservationNoise(0.1)), r"norm\(0, 0.1\)"),
        (lambda: counted(Sum(unbounded(1), nominal=0.1, threshold=1.0)), r"norm\(0, 0.1\)"),
        (lambda: Correlated([stats.norm(), 2.0], np.eye(2)), "beside the Correlated"),
    ],
)
def test_what_is_no_distribution_is_shown_the_right_call(make, words):
    with pytest.raises(ValueError, match=words) as raised:
        make()
    assert len(str(raised.value)) < 700
