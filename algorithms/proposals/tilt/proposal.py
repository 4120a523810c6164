"""The learned proposals: a network and the tilt that it drives."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.sampler import Sampler
from algorithms.proposals.tilt.density import Tilt
from algorithms.proposals.tilt.drawing import FrozenTilt
from algorithms.proposals.tilt.form import TiltForm
from algorithms.run.episodes import Drawn, Episodes, MemberDraw
from algorithms.training.standardizer import FrozenStandardizer

COMPONENT_SPREAD = 0.3  # of their first means; equal components would get equal gradients for ever
ROWS_AT_ONCE = 2048  # fits the cache


class Network(Protocol):
    @property
    def output_bias(self) -> th.Tensor: ...

    def forward(self, inputs: th.Tensor, /) -> th.Tensor:
        """(members or 1, inputs, n) to (members, outputs, n)."""

    def frozen(self, member: int) -> Callable[[np.ndarray], np.ndarray]:
        """One member as it is now, from and to NumPy."""


def _repeated(outputs: np.ndarray, features: np.ndarray) -> np.ndarray:
    return np.repeat(outputs[:, None], features.shape[-1], axis=1)


class ConstantOutputs(nn.Module):
    """Stands where a network would."""

    output_bias: th.Tensor  # (members, outputs)

    def __init__(self, n_members: int, n_outputs: int) -> None:
        super().__init__()
        self.register_buffer("output_bias", th.zeros(n_members, n_outputs))

    def forward(self, features: th.Tensor) -> th.Tensor:
        return self.output_bias[..., None].repeat(1, 1, features.shape[-1])

    def frozen(self, member: int) -> Callable[[np.ndarray], np.ndarray]:
        return partial(_repeated, self.output_bias[member].cpu().numpy().copy())


class Proposal(nn.Module):
    """Where the outputs are log Q, the proposal is exactly Q p / V. With `squashed` the network gives Q's logits."""

    def __init__(self, network: Network, tilt: Tilt, squashed: bool = False) -> None:
        super().__init__()
        self.network = network
        self.tilt = tilt
        self.squashed = squashed

    def forward(self, features: th.Tensor) -> th.Tensor:
        outputs = self.network.forward(features)
        return nn.functional.logsigmoid(outputs) if self.squashed else outputs

    def log_ratio(self, features: th.Tensor, draws: th.Tensor, log_probs: th.Tensor) -> th.Tensor:
        return self.tilt.log_ratio(self.forward(features), draws, log_probs)


def constant_proposal(form: TiltForm, n_members: int) -> Proposal:
    """One tilt for all states."""
    return Proposal(ConstantOutputs(n_members, form.n_outputs), Tilt(form, n_members, th.Generator()))


def spread_components(proposal: Proposal, generator: th.Generator) -> None:
    """Gives a new network's components different means, about zero."""
    form = proposal.tilt.form
    if form.rank and form.n_components > 1:
        biases = proposal.network.output_bias[:, : form.n_normal_outputs].unflatten(1, (form.n_components, -1))
        means = biases[..., 1 : 1 + form.rank].normal_(0, COMPONENT_SPREAD, generator=generator)
        means -= means.mean(dim=1, keepdim=True)


class TiltSampler(Sampler):
    """One member of a `Proposal` as it is now, with all its safeguards."""

    def __init__(self, proposal: Proposal, member: int, standardize: FrozenStandardizer, uniform_rate: float) -> None:
        self._network = proposal.network.frozen(member)
        self._squashed = proposal.squashed
        self._density = proposal.tilt.member(member)
        self._uniform_rate = uniform_rate
        self.tilt = FrozenTilt(proposal.tilt, member, uniform_rate)
        self.standardize = standardize

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        return lambda slots, states, log_probs: Drawn.plainly(
            self.tilt(self.outputs(self.standardize(states)), log_probs, rng)
        )

    @th.no_grad()
    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        parts = []
        for first in range(0, len(episodes.states), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            outputs = th.from_numpy(self.outputs(self.standardize(episodes.states[rows]))).double()[None]
            draws, log_probs = (
                th.from_numpy(np.moveaxis(array[rows], 0, -1).astype(np.float64, order="C")[None])
                for array in (episodes.draws, episodes.nominal_log_probs)
            )
            parts.append(self._density.log_ratio(outputs, draws, log_probs, True, self._uniform_rate)[0])
        return th.cat(parts).numpy()

    def mode(self, states: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
        return self.tilt.mode(self.outputs(self.standardize(states)), log_probs)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        outputs = self._network(features)
        return -np.logaddexp(0, -outputs) if self._squashed else outputs
