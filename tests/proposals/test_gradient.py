"""The gradient that is written out for training, against autograd on the density that weighs."""

import numpy as np
import pytest
import torch as th
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from algorithms.proposals.tilt import Tilt, TiltForm, density
from algorithms.proposals.tilt.gradient import _log_phi
from rare_gym.nominal import Layout


def value_and_gradients(tilt, outputs, draws, upstream, mixed):
    log_ratios = tilt.log_ratio(outputs, draws, None, mixed)
    return log_ratios.detach(), *th.autograd.grad(log_ratios, [outputs, *tilt.parameters()], upstream)


@settings(max_examples=200)
@given(
    st.sampled_from([(1, 1), (3, 3), (6, 2)]),
    st.sampled_from(["plain", "free-standing", "edges", "narrow edges"]),
    st.integers(1, 4),
    st.integers(1, 2),
    st.sampled_from([1, 7]),
    st.integers(0, 10**6),
)
def test_it_is_the_gradient_of_the_density(sizes, kind, n_components, n_members, n_states, seed):
    """A `mixed` density without a nominal's share, and with next to none for the twin, is the one that is trained."""
    (n_normals, rank), generator = sizes, th.Generator().manual_seed(seed)
    form = TiltForm(
        Layout(n_normals, 0, 0), n_components, rank, 0.6, 0.0, kind == "free-standing", edges="edges" in kind
    )
    tilt = Tilt(form, n_members, generator).double()
    tilt.units.copy_(0.5 + th.rand(tilt.units.shape, generator=generator))
    if kind == "narrow edges":
        tilt.narrow.fill_(True)
    shapes = (n_members, form.n_outputs, n_states), (n_members, n_normals, 7), (n_members, 7)
    outputs, draws, upstream = (th.randn(shape, generator=generator, dtype=th.float64) for shape in shapes)
    outputs = outputs.clamp(-1, 1) * (0.7 if form.edges else 3.5)  # short of Phi's far tail; beyond the scales' limit
    outputs.requires_grad_()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(density, "WIDE_SHARE", 1e-300)
        expected = value_and_gradients(tilt, outputs, draws, upstream, mixed=True)
    th.testing.assert_close(value_and_gradients(tilt, outputs, draws, upstream, mixed=False), expected)


@pytest.mark.parametrize("edge_output", [-1.0, -1.5, -3.0])
def test_a_soft_edge_has_its_gradient_in_single_precision(edge_output, monkeypatch):
    """Both of its Phis then lie in the far tail, or near it, and their slopes all but cancel."""
    monkeypatch.setattr(density, "WIDE_SHARE", 1e-300)
    form, generator = TiltForm(Layout(1, 0, 0), 1, 1, 0.6, 0.0, False, edges=True), th.Generator().manual_seed(0)
    tilt, outputs = Tilt(form, 1, generator), th.full((1, form.n_outputs, 50), 0.5)
    form.edge_outputs(outputs)[:] = edge_output
    draws, upstream = 1 + th.randn((1, 1, 50), generator=generator), th.ones(1, 50)
    found = value_and_gradients(tilt, outputs.requires_grad_(), draws, upstream, mixed=False)[1]
    expected = value_and_gradients(tilt.double(), outputs.double(), draws.double(), upstream.double(), mixed=True)[1]
    assert (found - expected).abs().max() < 1e-3


def test_phi_in_single_precision_is_right_far_into_both_tails():
    values = np.r_[-np.geomspace(1e3, 1e-3, 500), np.geomspace(1e-3, 1e3, 500)].astype(np.float32)
    logs, slopes = _log_phi(values)
    exact = values.astype(np.float64)
    true_logs = special.log_ndtr(exact)
    true_slopes = np.exp(stats.norm.logpdf(exact) - true_logs)
    assert logs.dtype == slopes.dtype == np.float32
    assert logs == pytest.approx(true_logs, abs=1e-4, rel=1e-6)
    assert slopes == pytest.approx(true_slopes, rel=1e-4, abs=1e-30)
