"""The shape of a tilt, and what a network's outputs mean in it."""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import torch as th

from algorithms.training.settings import Settings, is_wide
from rare_gym.nominal import Layout
from rare_gym.nominal.parts import Part
from rare_gym.wrapping.channel import NO_CHANNEL, ControlChannel

WIDE_RANK = 4  # the subspace that is tilted in a wide action
LINE_COMPONENTS = 4  # in one dimension: two for each side
SPACE_COMPONENTS = 8  # in more: room for more modes
LOG_EXCESS_RANGE = (-12.0, 3.0)  # keeps a bad gradient step from overflowing a deviation
LEAST_EDGE_SCALE = 0.05  # where one draw decides, since its failures may lie in a sliver


@dataclass(frozen=True)
class TiltForm:
    """The shape and the limits of a tilt. Its arithmetic serves NumPy arrays and torch tensors alike."""

    layout: Layout
    n_components: int
    rank: int
    min_scale: float
    nominal_share: float
    free_standing: bool
    channel: ControlChannel = NO_CHANNEL  # a control that it reports is tilted too
    specialist: bool = False  # specialists may share the batch, where they suit
    edges: bool = False  # each component may be cut off across its mean
    held: Part | None = None  # of the whole draw, what counts at the first step alone; `layout` is the rest, if any
    held_form: "TiltForm | None" = None  # of the held part's own tilt, where there is a rest

    @classmethod
    def of(cls, settings: Settings, layout: Layout, channel: ControlChannel, held: Part | None) -> "TiltForm":
        """For a problem whose draws have that `layout`, of which a part may be `held`."""
        if held is None or not held.rest.columns:
            return replace(cls._of_part(settings, layout, channel), held=held)
        held_form = replace(cls._of_part(settings, held.layout, NO_CHANNEL), free_standing=False, specialist=False)
        return replace(cls._of_part(settings, held.rest.layout, channel), held=held, held_form=held_form)

    @classmethod
    def _of_part(cls, settings: Settings, layout: Layout, channel: ControlChannel) -> "TiltForm":
        rank = min(layout.n_normals, settings.rank or (WIDE_RANK if is_wide(layout.n_normals) else layout.n_normals))
        return cls(
            layout=layout,
            n_components=settings.n_components or (SPACE_COMPONENTS if rank > 1 else LINE_COMPONENTS),
            rank=rank,
            # Narrowing fattens the weights' tail in each direction anew, so the directions share one floor.
            min_scale=settings.min_scale ** (1 / max(rank, 1)),
            nominal_share=settings.nominal_share,
            free_standing=not settings.tilt,
            channel=channel,
            specialist=settings.specialist and settings.tilt,
            edges=settings.edges and settings.tilt and not channel.control_size,  # resampling finds a control's edges
        )

    @property
    def is_all_held(self) -> bool:
        return self.held is not None and self.held_form is None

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

    def parts(self, outputs: Any) -> Any:
        """Views of those that give the logits, the means and the scales: (..., components, 1 or rank, n)."""
        per_component = outputs[..., : self.n_normal_outputs, :].reshape(
            *outputs.shape[:-2], self.n_components, 1 + 2 * self.rank, -1
        )
        return _split(per_component, (1, self.rank, self.rank))

    def components(self, outputs: Any, units: Any) -> tuple[Any, Any, Any]:
        """Logits (..., components, n), and means and scales (..., components, rank, n)."""
        library = np if isinstance(outputs, np.ndarray) else th
        logits, means, log_excess = self.parts(outputs)
        excess = library.exp(log_excess.clip(*LOG_EXCESS_RANGE))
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
