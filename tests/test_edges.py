"""Components that are cut off at an edge: their density, their sampler, and what they gain."""

import numpy as np
import pytest
import torch as th
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from algorithms import PGAIS
from algorithms.proposals.edges import edge_log_ratios
from algorithms.proposals.tilt import Tilt, TiltForm, TiltSampler
from benchmarks.problems import HalfPlane
from rare_gym.nominal import Layout
from tests.problems import assert_agrees

GRID = np.linspace(-12, 18, 60_001)


def density(mean, softness, wide_share):
    mean, softness = th.tensor([mean, softness], dtype=th.float64)
    ratios = edge_log_ratios(mean * th.from_numpy(GRID), mean**2, softness, wide_share).numpy()
    return np.exp(ratios + stats.norm.logpdf(GRID))


@given(st.floats(-4, 8), st.floats(0.05, 14), st.sampled_from([0.0, 0.15]))
def test_an_edge_is_a_density_whose_twin_bounds_the_weight(mean, softness, wide_share):
    found = density(mean, softness, wide_share)
    assert integrate.trapezoid(found, GRID) == pytest.approx(1, rel=1e-6)
    assert (found >= wide_share * stats.norm.pdf(GRID, mean) * (1 - 1e-9)).all()


def test_an_edge_runs_from_the_cut_off_nominal_to_the_shifted_one():
    away = np.abs(GRID - 3.75) > 0.01
    assert np.allclose(density(4.0, 1e-3, 0.0)[away], stats.truncnorm(3.75, np.inf).pdf(GRID[away]), atol=1e-4)
    assert np.allclose(density(4.0, 1e3, 0.0), stats.norm.pdf(GRID, 4.0), atol=1e-4)


@pytest.mark.parametrize(("n_normals", "rank"), [(1, 1), (3, 3), (5, 2)])
def test_weighted_draws_are_nominal(n_normals, rank):
    form = TiltForm(Layout(n_normals, 0, 0), 2, rank, 0.8, 0.05, False, edges=True)
    tilt, rng, n = Tilt(form, 1, th.Generator().manual_seed(0)), np.random.default_rng(0), 200_000
    outputs = rng.normal(size=(form.n_outputs, 1)) * 0.3
    form.components(outputs, None)[1][:, 0, 0] = -1.0, 1.5
    form.edge_outputs(outputs)[:, 0] = 1.0, 5.0  # one soft and one sharp
    draws = TiltSampler(tilt, 0, 0.0)(outputs.repeat(n, axis=1), np.empty((1, 0, 0)), rng).astype(np.float64)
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
