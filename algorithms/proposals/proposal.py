"""The learned proposals: a network and the tilt that it drives."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.standardizer import FrozenStandardizer
from algorithms.proposals.tilt import Tilt, TiltSampler
from algorithms.run.episodes import Drawn
from rare_gym.nominal import ActionDistribution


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


class FrozenProposal:
    """One member of a `Proposal` as it is now, for drawing."""

    def __init__(self, proposal: Proposal, member: int, standardize: FrozenStandardizer, scramble_rate: float) -> None:
        self._network = proposal.network.frozen(member)
        self._squashed = proposal.squashed
        self.sampler = TiltSampler(proposal.tilt, member, scramble_rate)
        self.standardize = standardize

    def draw(self, states: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator) -> Drawn:
        return Drawn(self.sampler(self.outputs(self.standardize(states)), log_probs, rng), np.zeros(len(states)))

    def mode(self, states: np.ndarray, nominal: ActionDistribution) -> np.ndarray:
        return self.sampler.mode(self.outputs(self.standardize(states)), nominal)

    def outputs(self, features: np.ndarray) -> np.ndarray:
        outputs = self._network(features)
        return -np.logaddexp(0, -outputs) if self._squashed else outputs
