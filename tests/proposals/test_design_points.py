"""Design points: a way to fail in a corner of many held values is found, pared down and weighed."""

import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS, VBAIS
from algorithms.detours import design_points
from algorithms.proposals.design_points.boundary import Boundary, cosines
from algorithms.proposals.design_points.family import NO_DESIGN_POINTS
from algorithms.proposals.design_points.point import Outcomes, Point
from algorithms.proposals.design_points.remainder import Remainder
from benchmarks.problems.own_draws import Corner
from tests.problems import assert_agrees, drawn, saved, thorough


def shifts_of(model):
    return np.reshape([point.shifts for point in model.policy.design_points.points], (-1, 18))


@pytest.fixture(scope="module")
def model():
    return PGAIS(env=Corner, seed=0).learn(total_episodes=15_000)


def test_a_corner_that_the_score_hides_is_weighed(model):
    """It holds four fifths of the probability."""
    result = model.estimate()
    assert_agrees(result, Corner.exact_probability, precision=0.07)
    assert result.reliable
    assert result.n_episodes == 15_000 > model.record.n_episodes


@pytest.mark.parametrize("options", [{"specialist": False}, {"tilt": False}])
def test_a_model_without_design_points_is_not_reliable(options):
    """It can miss the corner, and is then 80% low with a tight interval."""
    result = PGAIS(env=Corner, seed=0, **options).learn(total_episodes=1_000).estimate()
    assert NO_DESIGN_POINTS.warning in result.warnings


def test_each_side_gets_a_point_without_the_idle_draws(model):
    points = shifts_of(model)
    in_corners = points[points[:, 1] > 1]
    assert set(np.sign(in_corners[:, 0])) == {-1, 1} and (in_corners[:, 2] < -1).all()
    assert (in_corners[:, 3:16] ** 2).sum(axis=1).max() < 13 * 0.25  # the finds' were 13 * 16


@pytest.mark.parametrize(("algorithm", "seed"), [thorough(PGAIS, 1), thorough(VBAIS, 2)])
def test_a_run_is_right_or_says_that_it_is_not(algorithm, seed):
    result = algorithm(env=Corner, seed=seed).learn(total_episodes=8_000).estimate()
    assert not result.reliable or abs(result.probability - Corner.exact_probability) < 4 * result.standard_error


def test_a_saved_run_goes_on_alike():
    model = PGAIS(env=Corner, seed=1).learn(total_episodes=5_000)
    assert any(point.boundary for point in model.policy.design_points.points)
    loaded = PGAIS.load(saved(model), env=Corner)
    assert np.array_equal(shifts_of(loaded), shifts_of(model))
    results = [one.learn(total_episodes=1_000, reset_num_timesteps=False).estimate() for one in (model, loaded)]
    assert results[0].probability == results[1].probability


def test_the_network_is_not_taught_what_the_points_cover(model):
    data = model.rollout_buffer.data
    held = data.states[data.starts]
    in_corner = np.minimum(np.abs(held[:, 0]), np.minimum(held[:, 1], -held[:, 2])) > Corner.EDGE
    taught = np.exp(data.log_weights) * in_corner * (data.scores > Corner.failure_threshold)
    assert in_corner.sum() > 1_000 and taught.mean() < 0.05 * Corner.HIDDEN


class CutShort(Corner):
    """It ends as soon as its first walk is below zero, so its episodes have all lengths."""

    def advance(self, states, actions):
        states, rewards, ended = super().advance(states, actions)
        return states, rewards, ended | (states[:, 1] < 0)


def any_boundary(horizon):
    """It has little to do with where the problem fails."""
    rng, held, of_steps = np.random.default_rng(0), np.zeros(16), np.tile([0.0, 1.0], (horizon, 1))
    held[[1, 2, 5]] = 2.0, -1.0, 1.0
    boundary = Boundary.through(held, of_steps, rng)
    return boundary._replace(offset=np.array(3.0), spectrum=boundary.spectrum + rng.normal(0, 0.2, (horizon, 2)))


@pytest.mark.parametrize("make", [Corner, CutShort])
@pytest.mark.parametrize("is_aimed", [False, True])
def test_a_points_density_is_that_of_its_draws(make, is_aimed):
    """Whatever its boundary, and also after the steps that this knows of."""
    model, shifts = PGAIS(env=make, seed=0), np.zeros(18)
    shifts[[1, 17]] = 1.0, 0.2
    family = model.policy.design_points
    family.add(Point(shifts, np.ones(18) * 2, horizon=7, boundary=any_boundary(7) if is_aimed else None))
    family.points[0].outcomes = Outcomes(*[np.ones(1)] * 4)  # so it explains all, and has most of the episodes
    episodes, rollouts = drawn(model, 12_000)
    first = episodes.draws[episodes.starts]
    is_high = (first[:, 1] > 1) & (first[:, 17] > 0)
    assert is_high.mean() > 2 * stats.norm.sf(1) / 2
    for terms, truth in ((np.ones(len(first)), 1.0), (is_high, stats.norm.sf(1) / 2), (first[:, 2] < -1, 0.158655)):
        weighed = np.exp(rollouts.log_weights) * terms
        assert abs(weighed.mean() - truth) < 4 * stats.sem(weighed) < 0.2 * truth


def test_a_boundary_finds_the_draws_that_matter_and_when():
    """The true margin is z3 + 5 Phi(z7), and the first normal of the first five steps."""
    rng = np.random.default_rng(0)
    held, steps = rng.standard_normal((1_500, 12)), rng.standard_normal((1_500, 10, 3))
    failed = held[:, 3] + 5 * stats.norm.cdf(held[:, 7]) + steps[:, :5, 0].sum(axis=1) > 4
    start = Boundary.through(np.full(12, 0.5), np.full((10, 3), 0.1), rng)
    boundary = start.fitted(held, np.einsum("tk,ntd->nkd", cosines(10), steps), failed)
    slopes = cosines(10) @ boundary.spectrum
    assert set(boundary.columns[:2]) == {3, 7}
    assert slopes[:4, 0].min() > 3 * max(np.abs(slopes[6:]).max(), np.abs(slopes[:, 1:]).max())


def test_a_find_is_new_unless_it_has_the_essential_shifts_of_a_point():
    family, units = PGAIS(env=Corner, seed=0).policy.design_points, np.ones(18)
    point = np.array([2.0, 3.0, 0.5] + [0.0] * 15)
    for shifts in (0.1 * point, point, 1.2 * point):  # too small, new, and the same again
        assert family.is_new(shifts) == (not family.points)
        family.add(Point(shifts, units, Corner.HORIZON))
    assert [one.shifts.tolist() for one in family.points] == [point.tolist()]
    assert all(family.is_new(point * np.append(factor, units[1:])) for factor in (-1, 0.1))
    assert not family.is_new(np.append(2 * units[:2], -units[2:]))


@pytest.mark.parametrize(
    ("left", "of_the_climb", "stands"),
    [
        ([2.0] * 5, [], True),
        ([0.2] * 50, [], False),
        ([0.01] * 5, [], False),
        ([0.01] * 5, [0.2] * 50, True),  # the chains know of more than the proposal finds
    ],
)
def test_even_weights_at_a_point_do_not_vouch_for_other_failures(left, of_the_climb, stands):
    remainder, covered = Remainder(), [0.1] * 400
    remainder.take(np.array(of_the_climb), np.ones(len(of_the_climb), dtype=bool), 1, is_drawn=False)
    remainder.take(np.array(covered + left), np.arange(400 + len(left)) >= 400, 1, is_drawn=True)
    assert remainder.doubt(5_000).stands(1e-5, 5_000) == stands


class CornerAndOrthant(Corner):
    """Its other way to fail is as likely as the corners, and hard to learn: fifteen normals must all be positive."""

    exact_probability = Corner.HIDDEN + (1 - Corner.HIDDEN) * 0.5**15
    failure_threshold = 0.0

    def __init__(self):
        super().__init__(n_held=18)

    def advance(self, states, actions):
        least = np.where(states[:, 0] == 0, actions[:, 3:18].min(axis=1), states[:, 1])
        states, _, ended = super().advance(states, actions)
        states[:, 1] = least
        return states, ended * np.where((states[:, 3] > 0) & (states[:, 2] > self.HIGH), 9.0, least), ended


@pytest.mark.parametrize("seed", [0, thorough(1), thorough(2)])
def test_a_corner_that_is_drawn_well_hides_no_way_to_fail_that_is_not(seed):
    result = PGAIS(env=CornerAndOrthant, seed=seed).learn(total_episodes=12_000).estimate()
    truth = CornerAndOrthant.exact_probability
    assert not result.reliable or abs(result.probability - truth) < 4 * result.standard_error


@pytest.mark.parametrize("seed", [3, thorough(4), thorough(5)])
def test_the_other_side_is_found_with_the_first(seed):
    model = PGAIS(env=Corner, seed=seed)

    def sides():
        points = shifts_of(model)
        return set(np.sign(points[points[:, 1] > 1, 0]))

    model.learn(total_episodes=15_000, callback=lambda *_: not sides())
    assert sides() == {-1, 1}


def test_a_way_to_fail_that_is_found_late_makes_the_run_unreliable(monkeypatch):
    monkeypatch.setattr(design_points, "LATE", 0.01)
    model = PGAIS(env=Corner, seed=0).learn(total_episodes=3_000)
    assert len(model.policy.design_points.points) and design_points.FOUND_LATE in model.estimate().warnings
