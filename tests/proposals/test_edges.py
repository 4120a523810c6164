"""Components that are cut off at an edge: their density, their sampler, and what they gain."""

import numpy as np
import pytest
import torch as th
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from algorithms import PGAIS
from algorithms.proposals.tilt import FrozenTilt, Tilt, TiltForm
from algorithms.proposals.tilt.edges import WIDE_SHARE, edge_log_ratios, softness_of
from algorithms.proposals.tilt.restarts import restart_component
from benchmarks.problems.suite import RP111, HalfPlane
from rare_gym import LimitState
from rare_gym.nominal import Layout
from tests.problems import assert_agrees

GRID = np.linspace(-12, 18, 60_001)


def density(mean, softness):
    mean, softness = th.tensor([mean, softness], dtype=th.float64)
    ratios = edge_log_ratios(mean * th.from_numpy(GRID), mean**2, softness).numpy()
    return np.exp(ratios + stats.norm.logpdf(GRID))


@given(st.floats(-4, 8), st.floats(-2, 0), st.floats(-3, 6), st.booleans())
def test_an_edge_is_a_density_whose_twin_bounds_the_weight(mean, log_excess, sharpness, narrow):
    form = TiltForm(Layout(1, 0, 0), 1, 1, 0.6, 0.0, False, edges=True)
    tilt = Tilt(form, 1, th.Generator())
    tilt.narrow.fill_(narrow)
    outputs = th.tensor([0.0, mean, log_excess, sharpness], dtype=th.float64)[None, :, None]
    log_ratios = tilt.log_ratio(outputs, th.from_numpy(GRID)[None, None], None, mixed=True)[0].numpy()
    found = np.exp(log_ratios + stats.norm.logpdf(GRID))
    assert integrate.trapezoid(found, GRID) == pytest.approx(1, rel=1e-6)
    twin = stats.norm.pdf(GRID, mean, 0.6 + 0.4 * np.exp(log_excess))
    assert (found >= WIDE_SHARE * twin * (1 - 1e-9)).all()


def test_softness_always_has_a_gradient():
    outputs = th.tensor([-50.0, -2.0, -1e-9, 0.0, 3.0], requires_grad=True)
    softness_of(outputs, 4.0).sum().backward()
    assert (outputs.grad < 0).all()


def test_an_edge_runs_from_the_cut_off_nominal_to_the_shifted_one():
    away = np.abs(GRID - 3.75) > 0.01
    assert np.allclose(density(4.0, 1e-3)[away], stats.truncnorm(3.75, np.inf).pdf(GRID[away]), atol=1e-4)
    assert np.allclose(density(4.0, 1e3), stats.norm.pdf(GRID, 4.0), atol=1e-4)


@pytest.mark.parametrize(("n_normals", "rank", "narrow"), [(1, 1, False), (3, 3, False), (2, 2, True), (5, 2, True)])
def test_weighted_draws_are_nominal(n_normals, rank, narrow):
    form = TiltForm(Layout(n_normals, 0, 0), 2, rank, 0.8, 0.05, False, edges=True)
    tilt, rng, n = Tilt(form, 1, th.Generator().manual_seed(0)), np.random.default_rng(0), 200_000
    tilt.narrow.fill_(narrow)
    outputs = rng.normal(size=(form.n_outputs, 1)) * 0.3
    form.components(outputs, None)[1][:, 0, 0] = -1.0, 1.5
    form.edge_outputs(outputs)[:, 0] = 1.0, 5.0  # one soft and one sharp
    draws = FrozenTilt(tilt, 0, 0.0)(outputs.repeat(n, axis=1), np.empty((1, 0, 0)), rng).astype(np.float64)
    with th.no_grad():
        log_ratios = tilt.log_ratio(th.from_numpy(outputs)[None], th.from_numpy(draws.T)[None], None, mixed=True)
    weights = np.exp(-log_ratios[0].numpy())
    assert weights.std() > 0.3
    directions = np.vstack([np.eye(n_normals), rng.normal(size=(3, n_normals))])
    for values in directions / np.linalg.norm(directions, axis=1, keepdims=True) @ draws.T:
        for cut in (-1.0, 0.0, 0.5, 1.5):
            terms = weights * (values > cut)
            assert abs(terms.mean() - stats.norm.sf(cut)) < 4 * stats.sem(terms)


def test_a_straight_edge_across_the_axes_wastes_few_episodes():
    model = PGAIS(env=HalfPlane, seed=0, batch_size=512).learn(total_episodes=4_000)
    fresh = model.estimate(n_episodes=20_000)
    assert_agrees(fresh, HalfPlane.exact_probability, precision=0.01)
    assert fresh.effective_sample_size > 10_000  # the shift to the design point gives 4,600


def test_failures_in_a_sliver_waste_few_episodes():
    sliver = LimitState(lambda x: 3 - x[:, 0] + 100 * x[:, 1] ** 2, [stats.norm()] * 2, vectorized=True)
    truth = integrate.quad(lambda y: stats.norm.pdf(y) * stats.norm.sf(3 + 100 * y**2), -1, 1, points=[0])[0]
    fresh = PGAIS(env=sliver, seed=0).learn(total_episodes=4_000).estimate(n_episodes=20_000)
    assert_agrees(fresh, truth, precision=0.012)
    assert fresh.effective_sample_size > 6_000  # a component as wide as `min_scale` allows has under 2,000 failures


def test_edges_stay_wide_where_weights_multiply():
    assert (
        not PGAIS(env="AdversarialWalk-v0", seed=0, gradient_steps=1).learn(total_episodes=250).policy.actor.tilt.narrow
    )


def test_components_that_crowd_one_mode_are_moved_to_the_others():
    model = PGAIS(env=RP111, seed=0).learn(total_episodes=3_000)
    form, actor = model.policy.form, model.policy.actor
    means = form.components(actor.network.output_bias[0, :, None].numpy(), None)[1][..., 0]
    means[:] = np.abs(means)
    for _ in range(3):
        restart_component(model._update(model.rng))
    assert len({tuple(signs) for signs in np.sign(means)}) == 4
