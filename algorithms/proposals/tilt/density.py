"""A tilt's density, in torch."""

import copy
import math

import torch as th
from torch import nn

from algorithms.proposals.tilt.edges import WIDE_SHARE, edge_log_ratios, softness_of
from algorithms.proposals.tilt.form import TiltForm
from algorithms.proposals.tilt.gradient import NormalLogRatio

ROUGHNESS = 10.0  # the penalty on components that change shape with the state, and so memorise
SCALE_ROUGHNESS = 4.0  # deviations are the easier to overfit, so theirs counts this much more


class Tilt(nn.Module):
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

    def member(self, index: int) -> "Tilt":
        """A copy of one member's."""
        one = copy.deepcopy(self).cpu()
        if one.directions is not None:
            one.directions = nn.Parameter(one.directions.data[index : index + 1], requires_grad=False)
        return one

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
        uniform_rate: float = 0.0,
    ) -> th.Tensor:
        """log q - log p of each draw: (members, n).

        Only `mixed` includes the nominal's share. Training leaves it out, since it would explain away
        the very draws that the network most needs to learn. `uniform_rate` is the chance that a choice was
        uniform over its possible categories.
        """
        form = self.form
        n_normals = self.form.layout.n_normals
        parts = []
        if n_normals and outputs.requires_grad and not mixed:
            parts.append(NormalLogRatio.apply(outputs, self.along(draws), form, self.units, bool(self.narrow)))
        elif n_normals:
            along = self.along(draws)
            logits, means, scales = form.components(outputs, self.units)
            misfit = self._misfits(outputs, along.unsqueeze(1), means, scales, mixed)
            log_mixture = (logits.log_softmax(dim=1) - misfit).logsumexp(dim=1, keepdim=True)
            parts.append(log_mixture + 0.5 * along.square().sum(dim=1, keepdim=True))
        if form.layout.n_choices:
            ratios = form.choice_logits(outputs, log_probs).log_softmax(dim=2) - log_probs.nan_to_num(neginf=0.0)
            if uniform_rate:
                uniform = -log_probs.isfinite().sum(dim=2, keepdim=True).to(ratios).log() - log_probs.nan_to_num(
                    neginf=0.0
                )
                ratios = th.logaddexp(ratios + math.log1p(-uniform_rate), uniform + math.log(uniform_rate))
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
