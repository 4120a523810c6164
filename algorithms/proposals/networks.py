"""Small networks. Tensors have the batch axis last, which makes narrow sums fast."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch as th
from torch import nn


class Ensemble(nn.Module):
    """A perceptron for each proposal, evaluated together: (members, inputs, n) to (members, outputs, n)."""

    def __init__(
        self, n_members: int, sizes: Sequence[int], activation_fn: type[nn.Module], generator: th.Generator, zero: bool
    ) -> None:
        super().__init__()
        self.n_members = n_members
        self.activation = activation_fn()
        self.layers: list[tuple[nn.Parameter, nn.Parameter]] = []
        for index, (n_in, n_out) in enumerate(pairwise(sizes)):
            bound = 0.0 if zero and index == len(sizes) - 2 else 1 / math.sqrt(n_in)
            weight, bias = (
                nn.Parameter(th.empty(n_members, n_out, width).uniform_(-bound, bound, generator=generator))
                for width in (n_in, 1)
            )
            self.register_parameter(f"weight{index}", weight)
            self.register_parameter(f"bias{index}", bias)
            self.layers.append((weight, bias))

    @property
    def output_parameter(self) -> th.Tensor:
        """The last bias, to learn: (members, outputs, 1)."""
        return self.layers[-1][1]

    @property
    def output_bias(self) -> th.Tensor:
        """The same, to set: (members, outputs)."""
        return self.output_parameter.data[..., 0]

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        values = inputs.expand(self.n_members, -1, -1)
        for index, (weight, bias) in enumerate(self.layers):
            values = th.baddbmm(bias, weight, self.activation.forward(values) if index else values)
        return values

    def arrays(self, member: int) -> list[list[np.ndarray]]:
        """A copy of each layer's weight and bias."""
        return [[part.detach()[member].cpu().numpy().copy() for part in layer] for layer in self.layers]

    def frozen(self, member: int) -> "FrozenMember":
        return FrozenMember(self, member)


class MaskedEnsemble(Ensemble):
    """It sees only the inputs whose `mask` is 1."""

    mask: th.Tensor

    def __init__(
        self, n_members: int, sizes: Sequence[int], activation_fn: type[nn.Module], generator: th.Generator, zero: bool
    ) -> None:
        super().__init__(n_members, sizes, activation_fn, generator, zero)
        self.register_buffer("mask", th.ones(sizes[0], 1))

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        return super().forward(inputs * self.mask)

    def frozen(self, member: int) -> "FrozenMember":
        return FrozenMember(self, member, self.mask)


class FrozenMember:
    """One member, as it is now, from and to NumPy. It avoids what is slow for the few rows of a simulator step."""

    def __init__(self, ensemble: Ensemble, member: int, mask: th.Tensor | None = None) -> None:
        self._activation = ensemble.activation
        self._layers = [tuple(part.detach()[member].cpu().clone() for part in layer) for layer in ensemble.layers]
        if mask is not None:
            self._layers[0][0].mul_(mask.cpu().T)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        values = th.from_numpy(inputs)
        for index, (weight, bias) in enumerate(self._layers):
            values = th.addmm(bias, weight, self._activation.forward(values) if index else values)
        return values.detach().numpy()


def log_sum_exp(values: Any) -> Any:
    """Over the first axis, of finite values in NumPy or torch. SciPy's costs more than a whole step."""
    if isinstance(values, th.Tensor):
        return values.logsumexp(dim=0)
    largest = np.maximum.reduce(values)
    return largest + np.log(np.add.reduce(np.exp(np.maximum(values - largest, -60))))  # denormals are slow
