"""The own-noise problems' true values, and their peer, against counting and closed forms."""

import numpy as np
import pytest
from scipy import stats

from algorithms import MonteCarlo
from benchmarks.peers.subset_simulation import estimate
from benchmarks.problems import own_noise, own_noise_truths, splitting
from rare_gym import SimulatorNoise
from tests.problems import assert_agrees, pushed
from tests.serving.test_simulator_noise import Windy


@pytest.mark.filterwarnings("ignore:.*precision lowered", "ignore:At the start")
def test_the_reservoirs_truth_agrees_with_counting():
    result = MonteCarlo(env=own_noise.reservoir, seed=0, threshold=125.0).learn(total_episodes=1_000).estimate()
    assert_agrees(result, own_noise_truths.reservoir_probability(125.0))


def test_the_poles_replica_agrees_with_counting():
    result = MonteCarlo(env=own_noise.hidden_pole, seed=0, threshold=0.07).learn(total_episodes=1_000).estimate()
    assert_agrees(result, splitting.count(own_noise_truths.HiddenPole(0.07), 200_000, np.random.default_rng(0)))


def test_the_lakes_truth_agrees_with_counting(monkeypatch):
    monkeypatch.setattr(own_noise, "LAKE", ["HFFF", "FSFF", "FFFF", "FFFG"])
    result = MonteCarlo(env=own_noise.lake, seed=0).learn(total_episodes=2_000).estimate()
    assert_agrees(result, own_noise_truths.lake_probability(), precision=0.15)


@pytest.mark.parametrize(
    ("gust", "threshold", "truth"),
    [
        (lambda env: env.np_random.normal(), 6.0, stats.norm.sf(3)),
        (lambda env: float(env.np_random.random() < 0.2), 3.5, 0.2**4),  # scores that tie
    ],
)
def test_subset_simulation_finds_a_closed_form(gust, threshold, truth):
    problem = pushed(Windy(gust), disturbance=SimulatorNoise(), threshold=threshold)
    estimates = [estimate(problem, 500, np.random.default_rng(seed))[0] for seed in range(12)]
    assert abs(np.mean(estimates) - truth) < 4 * stats.sem(estimates) < truth
