"""Small networks, and the scaling of their inputs. Tensors have the batch axis last, which makes narrow sums fast."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch as th
from torch import nn

from algorithms.simulation.episodes import N_EXTRA_COLUMNS, STEP_COLUMN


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
    def output_bias(self) -> th.Tensor:
        return self.layers[-1][1].data[..., 0]

    def forward(self, inputs: th.Tensor) -> th.Tensor:
        values = inputs.expand(self.n_members, -1, -1)
        for index, (weight, bias) in enumerate(self.layers):
            values = th.baddbmm(bias, weight, self.activation.forward(values) if index else values)
        return values


class FrozenMember:
    """One member, as it is now, from and to NumPy. It avoids what is slow for the few rows of a simulator step."""

    def __init__(self, ensemble: Ensemble, member: int) -> None:
        self._activation = ensemble.activation
        self._layers = [tuple(part.detach()[member].cpu().clone() for part in layer) for layer in ensemble.layers]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        values = th.from_numpy(inputs)
        for index, (weight, bias) in enumerate(self._layers):
            values = th.addmm(bias, weight, self._activation.forward(values) if index else values)
        return values.detach().numpy()


class Standardizer(nn.Module):
    """Centres and scales states by the running statistics of all those seen."""

    count: th.Tensor
    statistics: th.Tensor  # mean, variance, minimum, maximum
    transform: th.Tensor  # centre, gain

    MAX_ROWS = 2048
    GAIN = 1.5  # the ideal proposal turns sharply between modes, within a fraction of the states' spread

    def __init__(self, n_columns: int, enabled: bool) -> None:
        super().__init__()
        self._enabled = enabled
        self.register_buffer("count", th.zeros((), dtype=th.float64))
        self.register_buffer("statistics", th.zeros(4, n_columns, dtype=th.float64))
        self.register_buffer("transform", th.zeros(2, n_columns, dtype=th.float64))
        if not enabled:
            self.transform[1, :-N_EXTRA_COLUMNS] = 1.0

    def update(self, states: np.ndarray, rng: np.random.Generator) -> None:
        if not self._enabled:
            return
        rows = states[rng.integers(len(states), size=self.MAX_ROWS)] if len(states) > self.MAX_ROWS else states
        mean, variance, low, high = self.statistics.cpu().numpy() if self.count else np.repeat(rows[:1], 4, axis=0)
        self.count += 1
        share, shift = 1 / float(self.count), rows.mean(axis=0) - mean
        variance = (1 - share) * (variance + share * shift**2) + share * rows.var(axis=0)
        mean = mean + share * shift
        low, high = np.minimum(low, rows.min(axis=0)), np.maximum(high, rows.max(axis=0))
        # The range keeps a rarely set flag from becoming a huge input.
        spread = np.maximum(np.sqrt(variance), (high - low) / 8)
        gain = np.divide(self.GAIN, spread, out=np.zeros_like(spread), where=high > low)
        if _observation_tells_time(rows):
            gain[STEP_COLUMN] = 0.0  # so that predict() needs no step count
        self.statistics.copy_(th.from_numpy(np.array([mean, variance, low, high])))
        self.transform.copy_(th.from_numpy(np.array([mean, gain])))

    def frozen(self) -> "FrozenStandardizer":
        return FrozenStandardizer(*self.transform.cpu().numpy().copy())


class FrozenStandardizer:
    def __init__(self, centre: np.ndarray, gain: np.ndarray) -> None:
        self._centre, self._gain = centre[:, None], gain[:, None]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """(..., n, columns) in float64 to (..., columns, n) in float32, centred before any digit is dropped."""
        centred = np.subtract(states.swapaxes(-1, -2), self._centre, order="C")
        return (centred * self._gain).astype(np.float32)


def _observation_tells_time(rows: np.ndarray) -> bool:
    centred = rows - rows.mean(axis=0)
    steps, observations = centred[:, STEP_COLUMN], centred[:, :-N_EXTRA_COLUMNS]
    return bool(((steps @ observations) ** 2 > (1 - 1e-6) * (steps @ steps) * (observations**2).sum(axis=0)).any())
