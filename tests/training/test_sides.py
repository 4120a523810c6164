"""A rare side of the failures stays in training."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS
from algorithms.run.episodes import SCORE_COLUMN
from algorithms.training.buffers import Elites
from algorithms.training.sides import with_rare_sides
from benchmarks.problems import sensors
from benchmarks.problems.sensor_truths import thermostat_probability
from tests.problems import assert_agrees

RNG = np.random.default_rng


def retrained(peaks, weights=None):
    """The training weights of episodes of three states, whose score is the size of the second."""
    n = len(peaks)
    values = np.column_stack([np.zeros(n), peaks, np.ones(n)])
    states = np.column_stack([values.ravel(), np.maximum.accumulate(abs(values), axis=1).ravel(), np.zeros((3 * n, 2))])
    data = SimpleNamespace(states=states, scores=abs(peaks), lengths=np.full(n, 3), starts=3 * np.arange(n))
    elites = Elites(np.arange(n), np.full(n, 1 / n) if weights is None else weights / weights.sum())
    return with_rare_sides(elites, data, SCORE_COLUMN).weights


def two_sided(n_rare):
    return RNG(0).uniform(2, 2.5, 2_000) * np.where(np.arange(2_000) < n_rare, 1, -1)


def test_a_side_with_a_hundredth_of_the_weight_gets_about_a_tenth():
    weights = retrained(two_sided(20))
    assert 0.08 < weights[:20].sum() < 0.12 and weights.sum() == pytest.approx(1)
    assert np.ptp(weights[:20]) == np.ptp(weights[20:]) == 0


@pytest.mark.parametrize("weight", [1.0, 1e-3, 1e-300, 0.0])
def test_one_stray_episode_gets_under_a_hundredth(weight):
    assert retrained(two_sided(1), np.append(weight, np.ones(1_999)))[0] < 0.01


@pytest.mark.parametrize(
    "peaks", [two_sided(0), two_sided(700), 2 * np.sign(two_sided(20))], ids=["one side", "even sides", "a flag"]
)
def test_other_elites_keep_their_weights(peaks):
    assert (retrained(peaks) == 1 / 2_000).all()


@pytest.mark.thorough
def test_the_thermostat_learns_its_hot_side():
    """It holds 1.6% of the failures, and the score hides it at low levels."""
    model = PGAIS(env=sensors.thermostat, seed=2).learn(total_episodes=12_000)
    assert_agrees(model.estimate(), thermostat_probability(20_001))
    data = model.rollout_buffer.data.last(5_000)
    is_hot = np.maximum.reduceat(data.states[:, -5], data.starts) > 2
    terms = np.exp(data.log_weights) * is_hot * (data.scores > sensors.THERMOSTAT_LIMIT)
    truth = thermostat_probability(20_001, cold_counts=False)
    assert abs(terms.mean() - truth) < 4 * stats.sem(terms) < 2 * truth
