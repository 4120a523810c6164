"""Sensitivities, against derivatives of closed forms."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy import stats

from algorithms import CEM, PGAIS, MonteCarlo, Run
from algorithms.analysis import sensitivity
from benchmarks.problems.suite import PROBLEMS, UnequalSum
from rare_gym import ActionNoise, ActionSlip, AdversarialWrapper, Correlated, Disturbance, LimitState, ObservationNoise
from tests.problems import FIXTURES, LIGHT, Sum, pushed, saved, unbounded


def slope(probability):
    """Of its logarithm, at 0."""
    return (np.log(probability(1e-5)) - np.log(probability(-1e-5))) / 2e-5


def assert_entries(entries, shifts, spreads, precision):
    for entry, shift, spread in zip(entries, shifts, spreads, strict=True):
        assert max(entry.shift_error, entry.spread_error) < precision, entry
        assert abs(entry.shift - shift) <= 4 * entry.shift_error, (entry, shift)
        assert abs(entry.spread - spread) <= 4 * entry.spread_error, (entry, spread)


def counting(env, episodes=4_000, **options):
    return MonteCarlo(env=env, seed=0, **options).learn(total_episodes=episodes)


def of_a_sum(gains, covariance, threshold):
    """For gains @ y above the threshold, with y standard normals of this covariance."""

    def probability(shifts, log_scales):
        scaled = gains * np.exp(log_scales)
        return stats.norm.sf(threshold, gains @ shifts, np.sqrt(scaled @ covariance @ scaled))

    units = np.eye(len(gains))
    shifts = [slope(lambda h, unit=unit: probability(h * unit, 0.0)) for unit in units]
    return shifts, [slope(lambda h, unit=unit: probability(0 * unit, h * unit)) for unit in units]


def test_a_rare_sum_of_unequal_normals_with_one_that_does_not_matter():
    env = PROBLEMS["unequal-sum"].make()
    model = PGAIS(env=env, seed=0, **LIGHT).learn(total_episodes=6_000)
    gains = UnequalSum.DEVIATIONS * UnequalSum.GAINS
    expected = of_a_sum(gains, np.eye(len(gains)) / UnequalSum.HORIZON, env.failure_threshold / UnequalSum.HORIZON)
    np.testing.assert_allclose(env.exact_sensitivities, expected, atol=1e-6)
    assert_entries(model.sensitivity(), *expected, precision=0.5)
    assert Run.load(saved(model)).sensitivity() == model.sensitivity()


CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
DEVIATIONS = np.array([3.0, 0.5, 1.0])


@pytest.mark.parametrize(
    ("nominal", "inverse"),
    [
        (stats.multivariate_normal([5, 5, 5], CORRELATION * np.outer(DEVIATIONS, DEVIATIONS)), lambda x: x - 5),
        (Correlated([stats.lognorm(one) for one in DEVIATIONS], CORRELATION, "normal"), np.log),
    ],
)
def test_a_correlated_input_is_moved_by_itself(nominal, inverse):
    """The last input is tied to the first, yet does not matter."""
    model = counting(LimitState(lambda x: 4 - inverse(x) @ [1, 2, 0], nominal, vectorized=True), 40_000)
    assert_entries(model.sensitivity(), *of_a_sum(DEVIATIONS * [1, 2, 0], CORRELATION, 4), precision=0.1)


def test_inputs_that_fix_each_other_are_unknown():
    nominal = stats.multivariate_normal(cov=[[1, 1, 0], [1, 1, 0], [0, 0, 1]], allow_singular=True)
    first, second, third = counting(LimitState(lambda x: 1 - x[:, 2], nominal, vectorized=True)).sensitivity()
    assert np.isnan([first.shift, second.spread]).all()
    assert "unknown" in str(first)
    assert_entries([third], *of_a_sum(np.ones(1), np.eye(1), 1), precision=0.1)


def test_coordinates_keep_their_order_whatever_is_discrete_or_shared():
    unit = stats.norm()

    def probability(shift=0.0, log_scale=0.0, log_odds=0.0, log_chance=0.0):
        chance = 0.2 * np.exp(log_chance + log_odds) / (0.8 + 0.2 * np.exp(log_odds))
        return [1 - chance, chance] @ stats.norm.sf([2, 0], shift, np.exp(log_scale))

    env = LimitState(lambda x: 2 - 2 * x[:, 0] - x[:, 3], [stats.bernoulli(0.2), unit, stats.expon(), unit], True)
    entries = counting(env, 20_000).sensitivity()
    shifts = [slope(lambda h: probability(log_odds=h)), 0, 0, slope(lambda h: probability(shift=h))]
    spreads = [slope(lambda h: probability(log_chance=h)), 0, 0, slope(lambda h: probability(log_scale=h))]
    assert_entries(entries, shifts, spreads, precision=0.05)
    assert [entry.name for entry in entries] == ["x[0]", "x[1]", "x[2]", "x[3]"]


def test_the_spread_of_a_slip_is_by_its_probability():
    def env():
        slip = ActionSlip(0.4, name="slip")
        return AdversarialWrapper(Sum(spaces.Discrete(2), 5), lambda obs: 0, slip, lambda *step: step[1], 1.5, "sum")

    (entry,) = counting(env, 2_000).sensitivity()
    assert entry.name == "slip"
    assert abs(entry.spread - slope(lambda h: stats.binom.sf(1, 5, 0.2 * np.exp(h)))) < 4 * entry.spread_error < 0.3


def test_a_held_value_counts_once():
    disturbances = [ActionNoise(stats.norm(0, 0.5), True, "bias"), ActionNoise(stats.norm(), name="noise")]
    model = counting(lambda: pushed(disturbance=disturbances), 2_000)
    assert_entries(model.sensitivity(), *of_a_sum(np.array([2.0, 4.0]), np.diag([1, 0.25]), 2), precision=0.2)
    assert not model.run.sensitivity_sums.timeline().spreads[1:, 0].any()


def test_a_nominal_that_depends_on_the_state():
    noise = stats.norm(0, 2)
    model = counting(lambda: Sum(unbounded(1), 4), 2_000, nominal=lambda observation: noise, threshold=4.0)
    assert_entries(model.sensitivity(), *of_a_sum(np.array([8.0]), np.eye(1) / 4, 4), precision=0.3)


class Once(UnequalSum):
    """Only the first coordinate's draw at step 150 of 200 matters."""

    def __init__(self):
        super().__init__()
        self._horizon, self.failure_threshold = 200, self.DEVIATIONS[0]

    def advance(self, states, actions):
        return super().advance(states, actions * np.outer(states[:, 0] == 150, np.eye(actions.shape[1])[0]))


def test_the_timeline_shows_when_it_matters():
    edges, spreads = counting(Once(), 2_000).run.sensitivity_sums.timeline()
    assert edges[spreads[:, 0].argmax()] == 150
    assert 2 * spreads[:, 0].max() == pytest.approx(
        of_a_sum(np.ones(1), np.eye(1), 1)[1][0], abs=4 * 2.3 / np.sqrt(300)
    )


def test_joined_stretches_give_what_separate_ones_do_and_errors_are_calibrated(monkeypatch):
    env = LimitState(lambda x: 1 - x[:, 0], stats.norm(np.zeros(300)), vectorized=True)
    separate = counting(env, episodes_per_batch=100).sensitivity()
    monkeypatch.setattr(sensitivity, "MAX_STRETCHES", 3)
    monkeypatch.setattr("algorithms.run.episodes.DRAWS_A_PORTION", 1_000)
    model = counting(env, episodes_per_batch=100)
    assert len(model.run.sensitivity_sums.to_arrays()["first"]) == 3
    for name in ("shift", "spread", "shift_error", "spread_error"):
        np.testing.assert_allclose(*([getattr(one, name) for one in run] for run in (model.sensitivity(), separate)))
    idle = [ratio for one in separate[1:] for ratio in (one.shift / one.shift_error, one.spread / one.spread_error)]
    assert abs(np.std(idle) - 1) < 4 / np.sqrt(2 * len(idle))


class Gust(Disturbance):
    name = "gust"


def test_names():
    two = [stats.norm()] * 2
    disturbances = [ActionNoise(two[0]), ActionNoise(two[0]), ObservationNoise(two[0], name="lidar"), Gust(two)]
    disturbances.append(Disturbance(two, name=["left", "right"]))
    names = "ActionNoise 1", "ActionNoise 2", "lidar", "gust[0]", "gust[1]", "left", "right"
    assert tuple(entry.name for entry in counting(pushed(disturbance=disturbances), 1_000).sensitivity()) == names
    with pytest.raises(ValueError, match="list of 2 strings"):
        pushed(disturbance=Disturbance(two, name=["left"]))
    with pytest.raises(TypeError, match="name must be a string"):
        ActionSlip(0.1, name=3)


def test_it_says_when_it_cannot_be_trusted_or_had():
    with pytest.warns(UserWarning, match="not reliable"):
        counting(pushed(), 50).sensitivity()
    with pytest.raises(ValueError, match="No failure"):
        counting(pushed(threshold=100.0), 50).sensitivity()
    old = FIXTURES / "cem_v1.zip"
    with pytest.raises(ValueError, match="Resume it"):
        Run.load(old).sensitivity()
    recipe = Run.load(old).identity.recipe
    resumed = CEM.load(old, env=gym.make(recipe["env"], **recipe["kwargs"]))
    assert resumed.learn(total_episodes=2_000, reset_num_timesteps=False).sensitivity()[0].spread > 0
