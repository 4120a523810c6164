"""How a network's outputs bend the nominal. Outputs of zero leave it as it is.

Choices: the outputs are added to the nominal's log-probabilities.
Normals: along `rank` orthonormal directions they follow a Gaussian mixture; across them they stay standard.
With `edges`, each component can be cut off as well. A share of its draws then comes from its *wide twin*, the plain
Gaussian, which keeps the weights safe.
"""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.defensive.samplers import scrambled
from algorithms.proposals.tilt.edges import edge_log_ratios, edge_shifts, softness_of
from rare_gym.nominal import Layout
from rare_gym.nominal.base import choose
from rare_gym.nominal.parts import Part
from rare_gym.wrapping.channel import NO_CHANNEL, ControlChannel

MAX_LOG_SCALE = 3.0  # keeps a bad gradient step from overflowing a deviation
ROUGHNESS = 10.0  # the penalty on components that change shape with the state, and so memorise
SCALE_ROUGHNESS = 4.0  # deviations are the easier to overfit, so theirs counts this much more
LEAST_EDGE_SCALE = 0.05  # where one draw decides, since its failures may lie in a sliver
WIDE_SHARE = 0.12  # of an edge's draws for its twin; a weight is at most 8.3 times what a plain shift gives


@dataclass(frozen=True)
class TiltForm:
    """The shape and the limits of a tilt. Its arithmetic serves NumPy arrays and torch tensors alike."""

    layout: Layout
    n_components: int
    rank: int
    min_scale: float
    nominal_share: float
    free_standing: bool
    channel: ControlChannel = NO_CHANNEL  # with one, the control is tilted too
    specialist: bool = False  # a second form of proposal may share the batch, if one suits the layout
    edges: bool = False  # each component may be cut off across its mean
    held: Part | None = None  # of the whole draw, what counts at the first step alone; `layout` is the rest, if any
    held_form: "TiltForm | None" = None  # of the held part's own tilt, where there is a rest

    @property
    def n_held_inputs(self) -> int:
        return len(self.held.columns) if self.held is not None and self.held_form is not None else 0

    @property
    def n_normal_outputs(self) -> int:
        return self.n_components * (1 + 2 * self.rank) if self.rank else 0

    @property
    def n_outputs(self) -> int:
        return self.n_normal_outputs + self.n_edges + self.layout.n_choices * self.layout.n_categories

    @property
    def n_edges(self) -> int:
        return self.n_components if self.edges and self.rank else 0

    def edge_outputs(self, outputs: Any) -> Any:
        """(..., components, n)"""
        return outputs[..., self.n_normal_outputs : self.n_normal_outputs + self.n_edges, :]

    def components(self, outputs: Any, units: Any) -> tuple[Any, Any, Any]:
        """Logits (..., components, n), and means and scales (..., components, rank, n)."""
        library = np if isinstance(outputs, np.ndarray) else th
        per_component = outputs[..., : self.n_normal_outputs, :].reshape(
            *outputs.shape[:-2], self.n_components, 1 + 2 * self.rank, -1
        )
        logits, means, log_excess = _split(per_component, (1, self.rank, self.rank))
        limit = MAX_LOG_SCALE
        excess = library.exp(log_excess.clip(-4 * limit, limit))
        if self.free_standing:
            means = (means - units[0]) / units[1]
            excess = excess / units[1]
        return logits.squeeze(-2), means, self.min_scale + (1 - self.min_scale) * excess

    def edge_scales(self, scales: Any, narrow: bool) -> Any:
        """Where one draw decides, weights do not multiply, so the twin is guard enough and an edge may be `narrow`."""
        if not narrow:
            return scales
        least = min(self.min_scale, LEAST_EDGE_SCALE)
        return least + (scales - self.min_scale) * ((1 - least) / (1 - self.min_scale))

    def choice_logits(self, outputs: Any, nominal_log_probs: Any) -> Any:
        """(..., choices, categories, n). A category of probability zero stays impossible."""
        library = np if isinstance(outputs, np.ndarray) else th
        shifts = outputs[..., self.n_normal_outputs + self.n_edges :, :].reshape(
            *outputs.shape[:-2], *self.layout[1:], -1
        )
        if self.free_standing:
            return library.where(library.isinf(nominal_log_probs), nominal_log_probs, shifts)
        return nominal_log_probs + shifts


def _split(values: Any, sizes: tuple[int, ...]) -> Any:
    """Along the last axis but one. In torch its gradient costs less than that of slices."""
    if isinstance(values, th.Tensor):
        return values.split_with_sizes(sizes, dim=-2)
    return [values[..., end - size : end, :] for size, end in zip(sizes, accumulate(sizes), strict=True)]


class Tilt(nn.Module):
    """The density side, in torch."""

    units: th.Tensor  # the actions' mean and deviation; a free-standing network speaks in action units
    narrow: th.Tensor | None

    def __init__(self, form: TiltForm, n_members: int, generator: th.Generator) -> None:
        super().__init__()
        self.form = form
        self.register_buffer("units", th.stack([th.zeros(form.rank, 1), th.ones(form.rank, 1)]))
        self.register_buffer("narrow", th.tensor(False) if form.n_edges else None)
        self.directions: nn.Parameter | None = None
        if form.rank < form.layout.n_normals:
            start = th.randn(n_members, form.layout.n_normals, form.rank, generator=generator)
            self.directions = nn.Parameter(th.linalg.qr(start).Q.contiguous())

    def basis(self, dtype: th.dtype) -> th.Tensor | None:
        """Orthonormal columns (members, normals, rank), or None when every normal is tilted."""
        if self.directions is None:
            return None
        orthonormal, triangle = th.linalg.qr(self.directions.to(dtype))
        # QR may flip a column from one step to the next; the network must keep seeing the same axes.
        return orthonormal * triangle.detach().diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)

    def along(self, draws: th.Tensor) -> th.Tensor:
        """The normals in the directions that are tilted: (members or 1, rank, n)."""
        normals = draws[:, : self.form.layout.n_normals]
        basis = self.basis(draws.dtype)
        return normals if basis is None else basis.mT @ normals

    def log_ratio(
        self,
        outputs: th.Tensor,
        draws: th.Tensor,
        log_probs: th.Tensor,
        mixed: bool = False,
        scramble_rate: float = 0.0,
    ) -> th.Tensor:
        """log q - log p of each draw: (members, n).

        Only `mixed` includes the nominal's share. Training leaves it out, since it would explain away
        the very draws that the network most needs to learn. `scramble_rate` is the chance that a choice was
        uniform over its possible categories.
        """
        form = self.form
        n_normals = self.form.layout.n_normals
        parts = []
        if n_normals:
            along = self.along(draws)
            logits, means, scales = form.components(outputs, self.units)
            misfit = self._misfits(outputs, along.unsqueeze(1), means, scales, mixed)
            log_mixture = (logits.log_softmax(dim=1) - misfit).logsumexp(dim=1, keepdim=True)
            parts.append(log_mixture + 0.5 * along.square().sum(dim=1, keepdim=True))
        if form.layout.n_choices:
            ratios = form.choice_logits(outputs, log_probs).log_softmax(dim=2) - log_probs.nan_to_num(neginf=0.0)
            if scramble_rate:
                uniform = -log_probs.isfinite().sum(dim=2, keepdim=True).to(ratios).log() - log_probs.nan_to_num(
                    neginf=0.0
                )
                ratios = th.logaddexp(ratios + math.log1p(-scramble_rate), uniform + math.log(scramble_rate))
            chosen = draws[:, n_normals:, None].long().expand(len(outputs), -1, -1, -1)
            parts.append(ratios.gather(2, chosen).squeeze(2))
        ratios = parts[0] if len(parts) == 1 else th.cat(parts, dim=1)
        if mixed and form.nominal_share:
            floor = ratios.new_tensor(math.log(form.nominal_share))
            ratios = th.logaddexp(ratios + math.log1p(-form.nominal_share), floor)
        return ratios.sum(dim=1)

    def _misfits(
        self, outputs: th.Tensor, along: th.Tensor, means: th.Tensor, scales: th.Tensor, mixed: bool
    ) -> th.Tensor:
        """Each component's negative log-density, but for a constant: (members, components, n)."""
        form = self.form
        if not form.n_edges:
            return _normal_misfits(along, means, scales)
        own_scales = form.edge_scales(scales, bool(self.narrow))
        points, centres = along / own_scales, means / own_scales
        squared_lengths = centres.square().sum(dim=2)
        softness = softness_of(form.edge_outputs(outputs), squared_lengths)
        cut = edge_log_ratios((centres * points).sum(dim=2), squared_lengths, softness)
        misfits = (0.5 * points.square() + own_scales.log()).sum(dim=2) - cut
        if not mixed:
            return misfits
        share = WIDE_SHARE
        return -th.logaddexp(math.log1p(-share) - misfits, math.log(share) - _normal_misfits(along, means, scales))

    def roughness(self, outputs: th.Tensor) -> th.Tensor | float:
        """A penalty, to be divided by the data's effective size, on components that change shape with the state.

        In several directions they have freedom enough to memorise the draws. Their common mean, and which
        of them is chosen, stay free.
        """
        form = self.form
        if form.rank < 2 or form.n_components < 2 or outputs.shape[-1] < 2:
            return 0.0
        _, means, scales = form.components(outputs, self.units)
        offsets = means - means.mean(dim=1, keepdim=True)
        scale_variation = scales.log().var(dim=-1, correction=0)
        variation = offsets.var(dim=-1, correction=0) + SCALE_ROUGHNESS * scale_variation
        return ROUGHNESS * form.rank * variation.sum(dim=(1, 2)).mean()


def _normal_misfits(along: th.Tensor, means: th.Tensor, scales: th.Tensor) -> th.Tensor:
    return (0.5 * ((along - means) / scales).square() + scales.log()).sum(dim=2)


class TiltSampler:
    """The sampling side of one member, in NumPy."""

    def __init__(self, tilt: Tilt, member: int, scramble_rate: float) -> None:
        self.form = tilt.form
        self._scramble_rate = scramble_rate
        self._narrow = bool(tilt.narrow)
        self.units = tilt.units.cpu().numpy().copy()
        basis = tilt.basis(th.float64)
        self.basis = None if basis is None else basis[member].detach().cpu().numpy()

    def __call__(self, outputs: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws (n, size) for outputs (outputs, n) and nominal log-probabilities (n or 1, choices, categories)."""
        form = self.form
        n_rows = outputs.shape[1]
        n_normals = self.form.layout.n_normals
        draws = np.empty((n_rows, n_normals + form.layout.n_choices), dtype=np.float32)
        if n_normals:
            logits, means, scales = form.components(outputs, self.units)
            picked = (logits + rng.gumbel(size=logits.shape)).argmax(axis=0), slice(None), np.arange(n_rows)
            noise = rng.standard_normal((n_rows, n_normals))
            along = noise if self.basis is None else noise @ self.basis
            means, scales = means[picked], scales[picked]
            if form.n_edges:
                means, scales = self._cut(along, means, scales, form.edge_outputs(outputs)[picked[::2]], rng)
            shift = (means + (scales - 1) * along) * (rng.random((n_rows, 1)) >= form.nominal_share)
            draws[:, :n_normals] = noise + (shift if self.basis is None else shift @ self.basis.T)
        if form.layout.n_choices:
            draws[:, n_normals:] = choose(self.choice_probs(outputs, log_probs), rng)
        return draws

    def _cut(
        self, along: np.ndarray, means: np.ndarray, scales: np.ndarray, outputs: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The shifts and scales that make these standard normals into draws of their edges, or of the twins."""
        own_scales = self.form.edge_scales(scales, self._narrow)
        centres = means / own_scales
        shifts = own_scales * edge_shifts(along, centres, softness_of(outputs, (centres**2).sum(axis=1)), rng)
        twins = rng.random((len(means), 1)) < WIDE_SHARE
        return np.where(twins, means, shifts), np.where(twins, scales, own_scales)

    def choice_probs(self, outputs: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
        """(n, choices, categories)"""
        logits = self.form.choice_logits(outputs, log_probs.transpose(1, 2, 0))
        weights = np.exp(logits - logits.max(axis=1, keepdims=True))
        probs = (weights / weights.sum(axis=1, keepdims=True)).transpose(2, 0, 1)
        share = self.form.nominal_share
        return (1 - share) * scrambled(probs, log_probs, self._scramble_rate) + share * np.exp(log_probs)

    def mode(self, outputs: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
        """The mean of the heaviest component, and the likeliest categories."""
        parts = []
        if self.form.layout.n_normals:
            logits, means, _ = self.form.components(outputs, self.units)
            along = means[logits.argmax(axis=0), :, np.arange(outputs.shape[1])]
            parts.append(along if self.basis is None else along @ self.basis.T)
        if self.form.layout.n_choices:
            parts.append(self.form.choice_logits(outputs, log_probs.transpose(1, 2, 0)).argmax(axis=1).T)
        return np.hstack(parts)
