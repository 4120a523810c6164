"""What PG-AIS and VB-AIS share: the optimiser's step, the moving average and pre-training."""

from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.utils import update_learning_rate
from torch import nn

from algorithms.base import RareEventAlgorithm
from algorithms.buffers import Steps
from algorithms.settings import FULL_RANK, PAPER_ADAPTIVE
from rare_gym.validation import positive

FIRST_RATE, RATE_DECAY, DECAY_EPISODES = 2e-2, 0.1, 50_000
FULL_RATE_SIZE = 2_000  # effective elites; fewer get a lower rate, or they would be memorised
PRETRAINING_STEPS, PRETRAINING_ROWS, PRETRAINED_VALUE = 1_000, 1_024, 0.1  # 100 epochs of 10,000 points

PAPER_NETWORKS: dict[str, Any] = PAPER_ADAPTIVE | {
    "policy_kwargs": {"net_arch": [32, 32], "activation_fn": nn.ReLU},
    "learning_rate": 3e-4,
    "max_grad_norm": 1.0,
    "tilt": False,
    "n_components": 1,
    "rank": FULL_RANK,
    "standardize": False,
    "pretrain": True,
}


class NeuralAlgorithm(RareEventAlgorithm):
    def _setup_model(self) -> None:
        super()._setup_model()
        self._trainable = self.policy.trainable()
        self._learning, self._averages = (
            [parameter.data for pair in self.policy.averaged for parameter in pair[side].parameters()]
            for side in (0, 1)
        )
        if self.learning_rate is not None:
            if not callable(self.learning_rate):
                positive("learning_rate", self.learning_rate)
            self._setup_lr_schedule()

    def _begin_update(self) -> None:
        self._elites = self.rollout_buffer.elites(self.schedule.levels)
        self._elite_size = float(np.mean([1 / (part.weights @ part.weights) for part in self._elites]))
        if self.learning_rate is None:
            # By episodes, not by the budget: a short run needs the high rate, and a long one may stop early.
            progress = min(1.0, self.record.n_episodes / DECAY_EPISODES)
            rate = FIRST_RATE * RATE_DECAY**progress * min(1.0, self._elite_size / FULL_RATE_SIZE) ** 0.5
        else:
            rate = self.lr_schedule(self._current_progress_remaining)
        self.logger.record("train/learning_rate", rate)
        update_learning_rate(self.policy.optimizer, rate)
        if not self.policy.adapted:
            self._prepare_networks()

    def _descend(self, loss: th.Tensor, tau: float | None = None) -> None:
        for parameter in self._trainable:
            parameter.grad = None
        loss.backward()
        if self.settings.max_grad_norm is not None:
            nn.utils.clip_grad_norm_(self._trainable, self.settings.max_grad_norm, foreach=True)
        self.policy.optimizer.step()
        th._foreach_lerp_(self._averages, self._learning, tau or self.settings.tau)
        self._n_updates += 1

    def _rows_per_proposal(self) -> int:
        return max(1, (self.settings.batch_size or self.record.batches[-1].n_steps) // self.settings.n_proposals)

    def _prepare_networks(self) -> None:
        """Runs once, on the first episodes, which the nominal has drawn."""
        buffer, form = self.rollout_buffer, self.policy.form
        if form.free_standing and form.rank == form.layout.n_normals > 0:
            nominal = self._require_problem().nominal.given(self.identity.observations[:1])
            centre, shifted = (
                nominal.actions(np.array([[z] * form.rank + [0.0] * form.layout.n_choices]))[0, : form.rank]
                for z in (0, 1)
            )
            spread = np.abs(shifted - centre)
            units = th.from_numpy(np.array([centre, np.where(spread > 0, spread, 1.0)]))[..., None]
            for proposal in (self.policy.actor, self.policy.sampler):
                proposal.tilt.units.copy_(units)
        if self.settings.pretrain:
            n_rows = PRETRAINING_ROWS // self.settings.n_proposals
            for _ in range(PRETRAINING_STEPS):
                rows = self.rng.integers(buffer.pos, size=(self.settings.n_proposals, n_rows))
                self._descend(self._pretraining_loss(buffer.steps(rows)), tau=1.0)

    def _pretraining_loss(self, steps: Steps) -> th.Tensor:
        """Towards the nominal, by the likelihood of its own draws."""
        return -self.policy.actor.log_ratio(*steps).mean()
