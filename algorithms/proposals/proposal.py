"""The learned proposals: a network and the tilt that it drives."""

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.networks import Ensemble, FrozenMember
from algorithms.proposals.standardizer import FrozenStandardizer
from algorithms.proposals.tilt import Tilt, TiltSampler
from rare_gym.nominal import ActionDistribution


class Proposal(nn.Module):
    """Where the outputs are log Q, the proposal is exactly Q p / V. With `squashed` the network gives Q's logits."""

    def __init__(self, network: Ensemble, tilt: Tilt, squashed: bool = False) -> None:
        super().__init__()
        self.network, self.tilt, self.squashed = network, tilt, squashed

    def forward(self, features: th.Tensor) -> th.Tensor:
        outputs = self.network.forward(features)
        return nn.functional.logsigmoid(outputs) if self.squashed else outputs

    def log_ratio(self, features: th.Tensor, draws: th.Tensor, log_probs: th.Tensor) -> th.Tensor:
        return self.tilt.log_ratio(self.forward(features), draws, log_probs)


class FrozenProposal:
    """One member of a `Proposal` as it is now, for drawing."""

    def __init__(self, proposal: Proposal, member: int, standardize: FrozenStandardizer) -> None:
        self._network, self._sampler = FrozenMember(proposal.network, member), TiltSampler(proposal.tilt, member)
        self._squashed, self._standardize = proposal.squashed, standardize

    def draw(self, states: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._sampler(self._outputs(states), log_probs, rng)

    def mode(self, states: np.ndarray, nominal: ActionDistribution) -> np.ndarray:
        return self._sampler.mode(self._outputs(states), nominal)

    def _outputs(self, states: np.ndarray) -> np.ndarray:
        outputs = self._network(self._standardize(states))
        return -np.logaddexp(0, -outputs) if self._squashed else outputs
