"""The learned proposals: a network and the tilt that it drives."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.tilt.density import Tilt, TiltSampler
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

    @th.no_grad()
    def log_ratios_as_drawn(
        self, episodes: Episodes, standardize: FrozenStandardizer, scramble_rate: float
    ) -> np.ndarray:
        """log q - log p of every step under each member, with all its safeguards: (members, steps) in float64."""
        device = self.tilt.units.device
        parts = []
        for first in range(0, len(episodes.states), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            outputs = self.forward(th.from_numpy(standardize(episodes.states[rows])).to(device)).double()
            draws, log_probs = (
                th.from_numpy(np.moveaxis(array[rows], 0, -1).astype(np.float64, order="C")[None]).to(device)
                for array in (episodes.draws, episodes.nominal_log_probs)
            )
            parts.append(self.tilt.log_ratio(outputs, draws, log_probs, mixed=True, scramble_rate=scramble_rate))
        return th.cat(parts, dim=1).cpu().numpy()


def spread_components(proposal: Proposal, generator: th.Generator) -> None:
    """Gives a new network's components different means, about zero."""
    form = proposal.tilt.form
    if form.rank and form.n_components > 1:
        biases = proposal.network.output_bias[:, : form.n_normal_outputs].unflatten(1, (form.n_components, -1))
        means = biases[..., 1 : 1 + form.rank].normal_(0, COMPONENT_SPREAD, generator=generator)
        means -= means.mean(dim=1, keepdim=True)


class FrozenProposal:
    """One member of a `Proposal` as it is now, for drawing."""

    def __init__(self, proposal: Proposal, member: int, standardize: FrozenStandardizer, scramble_rate: float) -> None:
        self._network = proposal.network.frozen(member)
        self._squashed = proposal.squashed
        self.sampler = TiltSampler(proposal.tilt, member, scramble_rate)
        self.standardize = standardize

    def draw(self, states: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator) -> Drawn:
        return Drawn.plainly(self.sampler(self.outputs(self.standardize(states)), log_probs, rng))

    def begin(self, offsets: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        return lambda slots, states, log_probs: self.draw(states, log_probs, rng)

    def mode(self, states: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
        return self.sampler.mode(self.outputs(self.standardize(states)), log_probs)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        outputs = self._network(features)
        return -np.logaddexp(0, -outputs) if self._squashed else outputs
