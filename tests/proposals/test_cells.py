"""The table, where a grid compares a uniform with its chances."""

from collections import defaultdict

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS
from algorithms.proposals.tabular.cuts import find_cuts
from rare_gym import ActionSlip, AdversarialWrapper, SimulatorNoise
from tests.problems import QUICK, assert_agrees, drawn, saved, thorough

MAP = ["H" + "F" * 7, *["F" * 8] * 6, "F" * 6 + "SG"]
DOWN, RIGHT = 1, 2
HORIZON = 20


def away_from_the_hole(cell):
    return DOWN if cell // 8 < cell % 8 else RIGHT


def nearness(cell, *_):
    return -sum(divmod(cell, 8))


def lake(slip=0.0):
    noise = [SimulatorNoise(), ActionSlip(slip)] if slip else SimulatorNoise()
    env = gym.make("FrozenLake-v1", desc=MAP)
    return AdversarialWrapper(env, away_from_the_hole, noise, nearness, -5.5, horizon=HORIZON)


def truth(slip=0.0):
    """From the environment's own transition table."""
    table = lake().unwrapped.P
    masses, failed = {62: 1.0}, 0.0
    for _ in range(HORIZON):
        following = defaultdict(float)
        for cell, mass in masses.items():
            for action, outcomes in table[cell].items():
                chosen = mass * (slip / 4 + (1 - slip) * (action == away_from_the_hole(cell)))
                for chance, reached, _, ended in outcomes:
                    if nearness(reached) > -5.5:
                        failed += chosen * chance
                    elif not ended:
                        following[reached] += chosen * chance
        masses = following
    return failed


@pytest.fixture(scope="module")
def model():
    return PGAIS(env=lake, seed=0, **QUICK).learn(total_episodes=5_000)


def test_a_slippery_lake_is_cut_in_thirds_and_solved(model):
    assert stats.norm.cdf(model.policy.tabular.fitted["cuts"]) == pytest.approx(np.array([[1, 2]]) / 3, abs=1e-3)
    assert_agrees(model.estimate(), truth(), precision=0.04)


def test_the_weights_of_cells_have_a_mean_of_one_over_the_first_steps(model):
    _, rollouts = drawn(PGAIS.load(saved(model), env=lake), 2_000)
    weights = np.exp(rollouts.partial_log_weights[rollouts.starts + np.minimum(rollouts.lengths - 1, 2)])
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights) < 0.5


@pytest.mark.parametrize("slip", [thorough(0.05)])
def test_cells_and_choices_make_moves_together(slip):
    model = PGAIS(env=lambda: lake(slip), seed=0).learn(total_episodes=8_000)
    assert "values" in model.policy.tabular.fitted
    assert_agrees(model.estimate(), truth(slip))


def steps_of(outcome):
    rng = np.random.default_rng(0)
    normals, states = rng.standard_normal((5_000, 3)), rng.integers(10, size=5_000)
    return normals, states, states + 10 * outcome(normals, rng)


def test_cuts_lie_in_the_normals_that_decide():
    cuts = find_cuts(*steps_of(lambda z, _: np.where(z[:, 0] > 1.5, 1 + (z[:, 2] > 0), 0)), 64)
    assert cuts[:, 0] == pytest.approx([1.5, np.inf, 0.0], abs=0.05) and cuts.shape == (3, 1)


@pytest.mark.parametrize(
    "outcome",
    [lambda z, rng: rng.integers(2, size=len(z)), lambda z, rng: z[:, 0] + rng.normal(size=len(z)) > 0],
    ids=["luck", "partly luck"],
)
def test_there_are_no_cuts_where_the_normals_do_not_decide(outcome):
    assert find_cuts(*steps_of(outcome), 64) is None
