"""VB-AIS's policy: Q(s, a), the probability of ending above the level under the nominal, as a logarithm."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.networks import Ensemble
from algorithms.proposals.policies import ProposalPolicy
from algorithms.proposals.tilt import FrozenTilt, Proposal, Tilt
from algorithms.training.buffers import Steps

QUADRATURE_NODES = 8  # for V in one dimension; they reach 4.1 deviations
SAMPLED_NODES = 12  # in more, where an affordable grid is too coarse to find where Q is large


class Nodes(NamedTuple):
    """Draws that stand for the nominal at each of n states: E[f] is the sum over nodes of exp(log_weight) f(draw)."""

    draws: th.Tensor  # (members, size, nodes * n), node after node
    log_weights: th.Tensor  # (members or 1, nodes, n or 1)


class ValuePolicy(ProposalPolicy):
    """For choices alone the Q network is the proposal, and its target network the one drawn from.

    With several choices Q is a product of one factor each. With normals there are a critic and an actor.
    A free-standing network gives Q through a sigmoid. Ours gives log Q itself, because a sigmoid that has
    wrongly saturated at 1 gets no gradient to bring it back.
    """

    node_rng: np.random.Generator  # the algorithm's own, so that a saved run goes on alike
    node_uniform_rate = 0.0  # the last batch's, so that nodes are drawn as its episodes were

    def _build(self, generator: th.Generator) -> None:
        layout = self.form.layout
        zero = not self.form.free_standing
        self.exact = layout.n_normals == 0
        if self.exact:
            form = replace(self.form, free_standing=False)
            network = self.make_network(self.n_inputs, form.n_outputs, generator, zero)
            self._set_actor(
                Proposal(network, Tilt(form, self.n_proposals, generator), squashed=self.form.free_standing)
            )
            return
        super()._build(generator)
        n_inputs = self.n_inputs + layout.n_normals + layout.n_choices * layout.n_categories
        self.critic = self.make_network(n_inputs, 1, generator, zero)
        self.critic_target = copy.deepcopy(self.critic)
        self.averaged.append((self.critic, self.critic_target))
        # Already in two dimensions, an affordable grid is too coarse to find where Q is large.
        self._grid = _quadrature(QUADRATURE_NODES) if layout[:2] == (1, 0) else None

    def log_q(self, features: th.Tensor, draws: th.Tensor) -> th.Tensor:
        if not self.exact:
            return self._criticise(self.critic, features, draws)
        factors = self.actor.forward(features).unflatten(1, self.form.layout[1:])
        return factors.gather(2, draws[:, :, None].long()).sum(dim=(1, 2))

    def pretraining_loss(self, steps: Steps, value: float) -> th.Tensor:
        loss = (self.log_q(steps.features, steps.draws) - math.log(value)).square().mean()
        return loss if self.exact else loss + super().pretraining_loss(steps, value)

    @th.no_grad()
    def target_log_v(self, features: th.Tensor, log_probs: th.Tensor) -> th.Tensor:
        """log E[Q(s, a)] over the nominal's a, by the target network."""
        if self.exact:
            factors = self.sampler.forward(features).unflatten(1, self.form.layout[1:])
            return (factors + log_probs).logsumexp(dim=2).sum(dim=1).clamp(max=0.0)
        nodes = self._nodes(features, log_probs, self._grid)
        return self._node_masses(self.critic_target, features, nodes).logsumexp(dim=1).clamp(max=0.0)

    def actor_losses(self, features: th.Tensor, log_probs: th.Tensor, smoothing: float = 0.0) -> th.Tensor:
        """The cross-entropy from Q p / V to the actor at each state, plus `smoothing` times the actor's roughness."""
        with th.no_grad():
            # Our actor must also reach beyond the grid's last point, at 4.1 deviations.
            nodes = self._nodes(features, log_probs, self._grid if self.form.free_standing else None)
            wanted = self._node_masses(self.critic, features, nodes).softmax(dim=1)
        n_nodes = wanted.shape[1]
        outputs = self.actor.forward(features)
        log_ratios = self.actor.tilt.log_ratio(outputs.tile(n_nodes), nodes.draws, log_probs.tile(n_nodes))
        return smoothing * self.actor.tilt.roughness(outputs) - (wanted * log_ratios.view_as(wanted)).sum(dim=1)

    def _criticise(self, critic: Ensemble, features: th.Tensor, draws: th.Tensor) -> th.Tensor:
        n_normals, n_choices, n_categories = self.form.layout
        parts = [features, draws[:, :n_normals]]
        if n_choices:
            parts.append(nn.functional.one_hot(draws[:, n_normals:].long(), n_categories).mT.flatten(1, 2))
        outputs = critic.forward(th.cat(parts, dim=1))[:, 0]
        return nn.functional.logsigmoid(outputs) if self.form.free_standing else outputs

    def _node_masses(self, critic: Ensemble, features: th.Tensor, nodes: Nodes) -> th.Tensor:
        n_nodes = nodes.log_weights.shape[1]
        return (
            self._criticise(critic, features.tile(n_nodes), nodes.draws).unflatten(1, (n_nodes, -1)) + nodes.log_weights
        )

    def _nodes(self, features: th.Tensor, log_probs: th.Tensor, grid: tuple[th.Tensor, th.Tensor] | None) -> Nodes:
        if grid is not None:
            points, log_weights = (part.to(self.device) for part in grid)
            draws = points.repeat_interleave(features.shape[-1], dim=1).expand(self.n_proposals, -1, -1)
            return Nodes(draws, log_weights[None, :, None])
        # Importance sampling from the proposal, which knows where Q is large.
        n_nodes = SAMPLED_NODES
        outputs = self.sampler.forward(features).tile(n_nodes)
        log_probs = log_probs.tile(n_nodes)
        drawn = [
            FrozenTilt(self.sampler.tilt, member, self.node_uniform_rate)(
                outputs[member].cpu().numpy(), log_probs[member].permute(2, 0, 1).cpu().numpy(), self.node_rng
            ).T
            for member in range(self.n_proposals)
        ]
        draws = self.tensor(np.array(drawn))
        log_ratios = self.sampler.tilt.log_ratio(
            outputs, draws, log_probs, mixed=True, uniform_rate=self.node_uniform_rate
        )
        return Nodes(draws, (-log_ratios).unflatten(1, (n_nodes, -1)) - np.log(n_nodes))


def _quadrature(n_nodes: int) -> tuple[th.Tensor, th.Tensor]:
    """Gauss-Hermite points (1, nodes) and their log-weights."""
    points, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return th.tensor(points[None], dtype=th.float32), th.tensor(np.log(weights / weights.sum()), dtype=th.float32)
