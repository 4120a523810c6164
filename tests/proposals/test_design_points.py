"""Design points: a way to fail in a corner of many held values is found, pared down and weighed."""

import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS, VBAIS
from algorithms.detours import design_points
from benchmarks.problems.own_draws import Corner
from tests.problems import assert_agrees, drawn, saved, thorough


@pytest.fixture(scope="module")
def model():
    return PGAIS(env=Corner, seed=0).learn(total_episodes=15_000)


def test_a_corner_that_the_score_hides_is_weighed(model):
    """It holds four fifths of the probability."""
    result = model.estimate()
    assert_agrees(result, Corner.exact_probability, precision=0.19)
    assert result.n_episodes == 15_000 > model.record.n_episodes


def test_each_side_gets_a_point_without_the_idle_draws(model):
    points = model.policy.design_points.points
    in_corners = points[points[:, 1] > 1]
    assert set(np.sign(in_corners[:, 0])) == {-1, 1} and (in_corners[:, 2] < -1).all()
    assert (in_corners[:, 3:16] ** 2).sum(axis=1).max() < 13 * 0.25  # the finds' were 13 * 16


@pytest.mark.parametrize(("algorithm", "seed"), [thorough(PGAIS, 1), thorough(VBAIS, 2)])
def test_a_run_is_right_or_says_that_it_is_not(algorithm, seed):
    result = algorithm(env=Corner, seed=seed).learn(total_episodes=8_000).estimate()
    assert not result.reliable or abs(result.probability - Corner.exact_probability) < 4 * result.standard_error


def test_a_saved_run_goes_on_alike(model):
    first = PGAIS.load(saved(model), env=Corner)
    second = PGAIS.load(saved(first), env=Corner)
    assert np.array_equal(second.policy.design_points.points, model.policy.design_points.points)
    results = [one.learn(total_episodes=500, reset_num_timesteps=False).estimate() for one in (first, second)]
    assert results[0].probability == results[1].probability


def test_the_weights_undo_a_points_shifts():
    model = PGAIS(env=Corner, seed=0)
    shifts = np.zeros(18)
    shifts[[1, 17]] = 2.0, 0.3
    model.policy.design_points.add(shifts, np.ones(18))
    model.policy.design_points.fitted |= {"masses": np.ones(1), "total": np.array(1.0)}
    episodes, rollouts = drawn(model, 4_000)
    beyond = (episodes.draws[episodes.starts, 1] > 1) & (episodes.final_observations[:, 2] > 1)
    terms = np.exp(rollouts.log_weights) * beyond
    assert beyond.mean() > 0.1 and abs(terms.mean() - stats.norm.sf(1) ** 2) < 4 * stats.sem(terms)


def test_a_find_is_new_unless_it_has_the_essential_shifts_of_a_point():
    family, units = PGAIS(env=Corner, seed=0).policy.design_points, np.ones(18)
    point = np.array([2.0, 3.0, 0.5] + [0.0] * 15)
    for shifts in (0.1 * point, point, 1.2 * point):  # too small, new, and the same again
        assert family.is_new(shifts) == (not len(family.points))
        family.add(shifts, units)
    assert family.points.tolist() == [point.tolist()]
    assert all(family.is_new(point * np.append(factor, units[1:])) for factor in (-1, 0.1))
    assert not family.is_new(np.append(2 * units[:2], -units[2:]))


@pytest.mark.parametrize("seed", [3, thorough(4), thorough(5)])
def test_the_other_side_is_found_with_the_first(seed):
    model = PGAIS(env=Corner, seed=seed)

    def sides():
        points = model.policy.design_points.points
        return set(np.sign(points[points[:, 1] > 1, 0]))

    model.learn(total_episodes=15_000, callback=lambda *_: not sides())
    assert sides() == {-1, 1}


def test_a_way_to_fail_that_is_found_late_makes_the_run_unreliable(monkeypatch):
    monkeypatch.setattr(design_points, "LATE", 0.01)
    model = PGAIS(env=Corner, seed=0).learn(total_episodes=3_000)
    assert len(model.policy.design_points.points) and design_points.FOUND_LATE in model.estimate().warnings
