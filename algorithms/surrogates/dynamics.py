"""A learned model of one step: how the state changes, given the state and what acts on it."""

from itertools import pairwise

import torch as th
from torch import nn

WIDTH = 64
HUBER_DELTA = 0.3  # of a change's deviation; a jump that the model cannot place must not drown the rest
TRIMMED = 0.99  # the quantile at which changes are cut off for their scale


class Dynamics(nn.Module):
    """Tensors have the batch axes first. Changes are in units of their own deviation.

    :ivar scales: each column's deviation, as it was in the first transitions. Zero for one that did not vary.
    """

    centres: th.Tensor
    scales: th.Tensor

    def __init__(self, n_states: int, n_inputs: int, n_outputs: int, generator: th.Generator) -> None:
        super().__init__()
        self.from_states = seeded_layer(n_states, WIDTH, generator)
        self.from_inputs = seeded_layer(n_inputs, WIDTH, generator)
        self.layers = nn.ModuleList(seeded_layer(*sizes, generator) for sizes in pairwise([WIDTH, WIDTH, n_outputs]))
        self.register_buffer("centres", th.zeros(n_outputs))
        self.register_buffer("scales", th.zeros(n_outputs))

    def forward(self, states: th.Tensor, inputs: th.Tensor) -> th.Tensor:
        """From states (n, columns) and several inputs for each, (n, k, columns), to changes (n, k, columns)."""
        values = self.from_inputs(inputs).add_(self.from_states(states)[:, None])
        for layer in self.layers:
            values = layer(values.relu_())
        return values

    def take_units(self, changes: th.Tensor) -> None:
        """For the columns that have none yet."""
        centres = changes.median(dim=0).values
        gaps = (changes - centres).abs()
        scales = th.minimum(gaps, gaps.quantile(TRIMMED, dim=0)).square().mean(dim=0).sqrt()
        new = self.scales == 0
        self.centres[new], self.scales[new] = centres[new], scales[new].where(scales[new] > 1e-5, 0.0)

    def in_units(self, changes: th.Tensor) -> th.Tensor:
        return ((changes - self.centres) / self.scales).where(self.scales > 0, 0.0)

    def loss(self, states: th.Tensor, inputs: th.Tensor, changes: th.Tensor) -> th.Tensor:
        """Of real transitions, a row for each."""
        return nn.functional.huber_loss(self(states, inputs[:, None])[:, 0], self.in_units(changes), delta=HUBER_DELTA)


def seeded_layer(n_in: int, n_out: int, generator: th.Generator) -> nn.Linear:
    """Torch's own start, but not from its global generator."""
    layer = nn.Linear(n_in, n_out, device="meta").to_empty(device="cpu")
    for parameter in layer.parameters():
        parameter.data.uniform_(-(n_in**-0.5), n_in**-0.5, generator=generator)
    return layer
