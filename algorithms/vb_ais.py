"""VB-AIS: value-based adaptive importance sampling (Corso et al., algorithm 2)."""

import math
from typing import Any, ClassVar

import numpy as np
import torch as th

from algorithms.buffers import ReplayBuffer, Steps
from algorithms.neural import PAPER_NETWORKS, PRETRAINED_VALUE, NeuralAlgorithm
from algorithms.proposals.critics import ValuePolicy
from algorithms.settings import NETWORK_OPTIONS

MAX_LOG_ERROR = 2.0
FALL_OFF = 3.0
# Of a target, the part taken from the episode's own weighted outcome. It carries news back in one update,
# where bootstrapping needs one for each step, and it keeps the critic's errors from feeding on themselves.
OUTCOME_SHARE = 0.2
ACTOR_EVERY = 2


class VBAIS(NeuralAlgorithm):
    """Learns Q(s, a), the nominal probability of ending above the level, and draws from Q(s, a) p(a|s) / V(s).

    The arguments are those of `algorithms.base.RareEventAlgorithm`.
    """

    policy: ValuePolicy
    rollout_buffer: ReplayBuffer
    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": ValuePolicy, "MultiInputPolicy": ValuePolicy}
    buffer_class = ReplayBuffer
    accepted_options = (*NETWORK_OPTIONS, "q_loss")
    default_options: ClassVar[dict[str, Any]] = {"gradient_steps": 40, "batch_size": 256}
    paper_options: ClassVar[dict[str, Any]] = PAPER_NETWORKS | {
        "episodes_per_batch": 20,
        "buffer_size": 64_000,
        "replay_episodes": 64_000,
        "batch_size": 1_024,
        "gradient_steps": 20,
        "q_loss": "squared",
    }

    def train(self) -> None:
        self.policy.node_rng = self.rng
        self._begin_update()
        if self.settings.q_loss == "squared":
            self._train_squared()
        else:
            self._train_scale_free()

    def _train_squared(self) -> None:
        """As published: uniform replay, reweighted to the nominal by the partial weights."""
        buffer, n_steps = self.rollout_buffer, self.settings.gradient_steps
        rows = buffer.uniform_rows(self.settings.n_proposals, n_steps, self._rows_per_proposal(), self.rng)
        batch = buffer.transitions(rows)
        at_end = buffer.tensor(np.where(batch.scores > self.schedule.levels[:, None], 0.0, -np.inf))
        weights = buffer.tensor(np.exp(batch.partial_log_weights.clip(max=30)))
        state_weights = buffer.tensor(np.exp((batch.partial_log_weights - buffer.data.log_ratios[rows]).clip(max=30)))
        for index in range(n_steps):
            now, following = batch.now.at(index), batch.next.at(index)
            log_v = self.policy.target_log_v(following.features, following.nominal_log_probs)
            targets = th.where(batch.ended[index], at_end[index], log_v).exp()
            losses = weights[index] * (self.policy.log_q(now.features, now.draws).exp() - targets).square()
            if not self.policy.exact:
                losses = losses + state_weights[index] * self.policy.actor_losses(now.features, now.nominal_log_probs)
            self._descend(losses.mean())

    def _train_scale_free(self) -> None:
        """The loss y / Q + log Q is least at the mean of y, as the squared error is, but sees 1e-9 as well as 0.1."""
        buffer, n_steps = self.rollout_buffer, self.settings.gradient_steps
        n_rows = max(1, self._rows_per_proposal() // 2)
        elite_rows = buffer.elite_rows(self._elites, n_steps, n_rows, self.rng)
        rows = buffer.uniform_rows(self.settings.n_proposals, n_steps, 2 * n_rows, self.rng)
        batch, on_path = buffer.transitions(rows), buffer.steps(elite_rows)
        at_end = buffer.tensor(self._final_log_values(batch.scores))
        outcomes = at_end + buffer.tensor(batch.remaining_log_weights)
        for index in range(n_steps):
            now, following = batch.now.at(index), batch.next.at(index)
            log_v = self.policy.target_log_v(following.features, following.nominal_log_probs)
            log_v = th.logaddexp(log_v + math.log1p(-OUTCOME_SHARE), outcomes[index] + math.log(OUTCOME_SHARE))
            log_targets = th.where(batch.ended[index], at_end[index], log_v)
            log_q = self.policy.log_q(now.features, now.draws)
            loss = (log_q * (1 - (log_targets - log_q.detach()).clamp(max=MAX_LOG_ERROR).exp())).mean()
            if not self.policy.exact and index % ACTOR_EVERY == ACTOR_EVERY - 1:
                loss = (
                    loss
                    + self.policy.actor_losses(
                        on_path.features[index], on_path.nominal_log_probs[index], 1 / self._elite_size
                    ).mean()
                )
            self._descend(loss)

    def _final_log_values(self, scores: np.ndarray) -> np.ndarray:
        """1 above the level. Below it the value falls with the probability of reaching the score, so that near
        misses teach too, and fast enough that all of them together weigh less than the elites."""
        ladder = self.schedule.ladder
        if not len(ladder):
            return np.where(scores > self.schedule.levels[:, None], 0.0, -20.0)
        log_elite = ladder[-1, 2]
        log_reaching = np.interp(scores, ladder[:, 0], ladder[:, 1], left=0.0)
        below = np.maximum(FALL_OFF * np.minimum(log_elite - log_reaching, 0.0), log_elite - 5)
        return np.where(scores > self.schedule.levels[:, None], 0.0, below)

    def _pretraining_loss(self, steps: Steps) -> th.Tensor:
        loss = (self.policy.log_q(steps.features, steps.draws) - math.log(PRETRAINED_VALUE)).square().mean()
        return loss if self.policy.exact else loss + super()._pretraining_loss(steps)
