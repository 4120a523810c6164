"""PG-AIS: policy-gradient adaptive importance sampling (Corso et al., algorithm 1)."""

from typing import Any, ClassVar

import numpy as np
import torch as th

from algorithms.buffers import Steps
from algorithms.neural import PAPER_NETWORKS, PRETRAINED_VALUE, NeuralAlgorithm
from algorithms.proposals.policies import BaselinePolicy, ProposalPolicy
from algorithms.settings import NETWORK_OPTIONS


class PGAIS(NeuralAlgorithm):
    """Fits the proposal to the elite episodes by weighted likelihood: minimises -sum 1{R > level} w log q(a|s).

    The arguments are those of `algorithms.base.RareEventAlgorithm`.
    """

    accepted_options = (*NETWORK_OPTIONS, "baseline", "target_kl")
    paper_options: ClassVar[dict[str, Any]] = PAPER_NETWORKS | {
        "batch_size": None,
        "gradient_steps": 80,
        "target_kl": 0.015,
        "tau": 1.0,
    }

    def train(self) -> None:
        self._begin_update()
        if self.settings.batch_size is None:
            self._train_on_whole_batch()
        elif self.settings.baseline:
            self._train_on_all_episodes()
        else:
            self._train_on_elites()

    def _train_on_elites(self) -> None:
        """Steps drawn in proportion to 1{R > level} w need no weight in the loss."""
        actor, n_steps = self.policy.actor, self.settings.gradient_steps
        rows = self.rollout_buffer.elite_rows(self._elites, n_steps, self._rows_per_proposal(), self.rng)
        steps = self.rollout_buffer.steps(rows)
        for index in range(n_steps):
            features, draws, nominal_log_probs = steps.at(index)
            outputs = actor.forward(features)
            log_ratios = actor.tilt.log_ratio(outputs, draws, nominal_log_probs)
            self._descend(actor.tilt.roughness(outputs) / self._elite_size - log_ratios.mean())

    def _train_on_all_episodes(self) -> None:
        """A baseline is subtracted on safe episodes too, so steps are drawn uniformly and carry their weights."""
        buffer, n_steps = self.rollout_buffer, self.settings.gradient_steps
        rows = buffer.uniform_rows(self.settings.n_proposals, n_steps, self._rows_per_proposal(), self.rng)
        steps, drawn = buffer.steps(rows), buffer.tensor(-buffer.data.log_ratios[rows])
        episode_weights = np.zeros((self.settings.n_proposals, len(buffer.data)))
        for member, (elites, shares) in enumerate(self._elites):
            episode_weights[member, elites] = shares * len(buffer.owned_by(member, np.ones(len(buffer.data), bool)))
        weights = buffer.tensor(episode_weights[np.arange(len(episode_weights))[:, None], buffer.episodes_of(rows)])
        for index in range(n_steps):
            log_ratios = self.policy.actor.log_ratio(*steps.at(index))
            # Replayed draws are off-policy; without this ratio the baseline's term would not average to zero.
            correction = (log_ratios.detach() - drawn[index]).clamp(max=2.0).exp()
            self._descend(self._losses(steps.at(index), log_ratios, weights[index], correction).mean())

    def _train_on_whole_batch(self) -> None:
        """As published: repeated steps on the last batch, until the proposal has moved by `target_kl`."""
        buffer, data = self.rollout_buffer, self.rollout_buffer.data
        rows, present = buffer.latest_rows(self.settings.n_proposals, self.record.batches[-1].n_steps)
        episodes = buffer.episodes_of(rows)
        elite = present & (data.scores[episodes] > self.schedule.levels[:, None])
        if not elite.any():
            return
        log_weights = np.where(elite, data.log_weights[episodes], -np.inf)
        relative = np.exp(log_weights - np.nan_to_num(log_weights.max(axis=1, keepdims=True), neginf=0.0))
        totals = np.maximum(relative.sum(axis=1, keepdims=True), 1.0)
        weights = buffer.tensor(relative * present.sum(axis=1, keepdims=True) / totals)
        steps, shares = buffer.steps(rows), buffer.tensor(present / present.sum())
        before = None
        for _ in range(self.settings.gradient_steps):
            log_ratios = self.policy.actor.log_ratio(*steps)
            before = log_ratios.detach() if before is None else before
            if self.settings.target_kl and ((before - log_ratios.detach()) * shares).sum() > self.settings.target_kl:
                break
            self._descend((self._losses(steps, log_ratios, weights, 1.0) * shares).sum())

    def _losses(self, steps: Steps, log_ratios: th.Tensor, weights: th.Tensor, correction: Any) -> th.Tensor:
        if not isinstance(self.policy, BaselinePolicy):
            return -weights * log_ratios
        baseline = self.policy.baseline.forward(steps.features)[:, 0]
        return -(weights - correction * baseline.detach()) * log_ratios + (baseline - weights).square()

    def _pretraining_loss(self, steps: Steps) -> th.Tensor:
        loss = super()._pretraining_loss(steps)
        if isinstance(self.policy, BaselinePolicy):
            loss = loss + (self.policy.baseline.forward(steps.features) - PRETRAINED_VALUE).square().mean()
        return loss

    def _policy_class(self) -> type:
        if not self.settings.baseline or issubclass(self.policy_class, BaselinePolicy):
            return self.policy_class
        if self.policy_class is not ProposalPolicy:
            raise ValueError("baseline=True needs a policy with a baseline network: subclass BaselinePolicy.")
        return BaselinePolicy
