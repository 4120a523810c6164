"""A tilt's log-ratio for training, with its gradient written out. Autograd takes several times as long over it.

No weight comes from here: `Tilt` works those out in full precision, and the tests hold the two together.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th

from algorithms.proposals.tilt.edges import FIRST_SOFTNESS, LEAST_EDGE_WIDTH, MAX_SHARPNESS, softness_of
from algorithms.proposals.tilt.form import LOG_EXCESS_RANGE, TiltForm

FAR_TAIL = -12.0  # below it Phi underflows in float32
LEAST_EXPONENT = -40.0  # denormals are slow


class NormalLogRatio(th.autograd.Function):
    """From outputs (members, outputs, n or 1) and the normals `along` the tilt (members or 1, rank, n)."""

    @staticmethod
    @np.errstate(all="ignore")
    def forward(ctx: Any, outputs: th.Tensor, along: th.Tensor, form: TiltForm, units: th.Tensor, narrow: bool) -> Any:
        given, normals, own_units = (tensor.detach().cpu().numpy() for tensor in (outputs, along, units))
        log_ratios, ctx.gradients = _log_ratios(form, given, normals, own_units, narrow)
        return th.from_numpy(log_ratios).to(outputs.device)

    @staticmethod
    @np.errstate(all="ignore")
    def backward(ctx: Any, upstream: th.Tensor) -> Any:
        """Autograd sums each over the axes along which its input was broadcast."""
        found = ctx.gradients(upstream.cpu().numpy(), ctx.needs_input_grad[1])
        return *(None if one is None else th.from_numpy(one).to(upstream.device) for one in found), None, None, None


def _log_ratios(
    form: TiltForm, outputs: np.ndarray, along: np.ndarray, units: np.ndarray, narrow: bool
) -> tuple[np.ndarray, Callable]:
    """(members, 1, n), and what gives the gradients. In between, the axes are (members, components, rank, n)."""
    logits, means, scales = form.components(outputs, units)
    least_scale = form.min_scale
    if form.n_edges:
        scales, least_scale = (form.edge_scales(one, narrow) for one in (scales, least_scale))
    points, centres = along[:, None] / scales, means / scales
    offsets = points if form.n_edges else points - centres
    logs = logits - _sum(0.5 * offsets * offsets + np.log(scales))
    if form.n_edges:
        cuts, cut_gradients = _cuts(points, centres, form.edge_outputs(outputs))
        logs += cuts
    (log_mixture, responsibilities), (log_total, shares) = _softmax(logs), _softmax(logits)

    def gradients(upstream: np.ndarray, of_along: bool) -> tuple[np.ndarray, np.ndarray | None]:
        found = np.zeros((len(logs), outputs.shape[1], logs.shape[-1]), logs.dtype)
        by_logs = upstream * responsibilities
        by_points = -by_logs[:, :, None] * offsets
        if form.n_edges:
            further, by_centres, form.edge_outputs(found)[:] = cut_gradients(by_logs)
            by_points += further
        else:
            by_centres = -by_points
        by_log_scales = -(centres * by_centres + points * by_points + by_logs[:, :, None])
        by_logits, by_means, by_excess = form.parts(found)
        log_excess = form.parts(outputs)[2]
        is_free = (log_excess >= LOG_EXCESS_RANGE[0]) & (log_excess <= LOG_EXCESS_RANGE[1])
        by_logits[:, :, 0] = by_logs - upstream * shares
        by_means[:] = by_centres / (scales * units[1] if form.free_standing else scales)
        by_excess[:] = by_log_scales * (1 - least_scale / scales) * is_free
        return found, (by_points / scales).sum(axis=1) + upstream * along if of_along else None

    return log_mixture - log_total + 0.5 * _sum(along * along)[:, None], gradients


def _cuts(points: np.ndarray, centres: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, Callable]:
    """`edge_log_ratios`, and what gives the gradients by the three arguments."""
    squared_lengths = _sum(centres * centres)
    softness = softness_of(outputs, squared_lengths)
    squares = squared_lengths + softness * softness
    lengths = np.sqrt(squares)
    margins = (_sum(centres * points) + 1 - squares) / softness
    (log_inside, inside_slopes), (log_kept, kept_slopes) = _log_phi(margins), _log_phi((1 - squares) / lengths)

    def gradients(upstream: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        by_products = upstream * inside_slopes / softness
        by_squares = upstream * kept_slopes * (0.5 + 0.5 / squares) / lengths - by_products
        by_softness = 2 * softness * by_squares - by_products * margins
        by_lengths = 2 * by_squares + LEAST_EDGE_WIDTH * by_softness / np.sqrt(1 + squared_lengths)
        by_outputs = -FIRST_SOFTNESS * np.exp(-outputs.clip(0.0, MAX_SHARPNESS)) * by_softness
        by_products = by_products[:, :, None]
        return by_products * centres, by_products * points + by_lengths[:, :, None] * centres, by_outputs

    return log_inside - log_kept, gradients


def _log_phi(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log Phi and its derivative. Of the libraries' functions for it, torch's erfc alone is vectorised.

    A soft edge's gradient is the small difference of two such derivatives, so they need all their digits.
    """
    near = values.clip(FAR_TAIL, -FAR_TAIL)
    phi = 0.5 * th.from_numpy(near * -math.sqrt(0.5)).erfc_().numpy()
    logs, slopes = np.log(phi), np.exp(-0.5 * near * near) / (math.sqrt(2 * math.pi) * phi)
    if len(far := np.flatnonzero(values < FAR_TAIL)):
        depths = -values.take(far)
        hazards = depths + 1 / (depths + 2 / (depths + 3 / depths))  # Laplace's continued fraction
        slopes.put(far, hazards)
        logs.put(far, -0.5 * depths * depths - np.log(math.sqrt(2 * math.pi) * hazards))
    return logs, slopes


def _softmax(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over the components, after the log of its normaliser."""
    largest = np.maximum.reduce(logs, axis=1, keepdims=True)
    terms = np.exp(np.maximum(logs - largest, LEAST_EXPONENT))
    total = np.add.reduce(terms, axis=1, keepdims=True)
    return largest + np.log(total), terms / total


def _sum(values: np.ndarray) -> np.ndarray:
    """Over the directions."""
    return values[..., 0, :] if values.shape[-2] == 1 else np.add.reduce(values, axis=-2)
