"""What PG-AIS and VB-AIS share: a round of gradient steps for each family."""

from abc import abstractmethod

import numpy as np
from stable_baselines3.common.utils import update_learning_rate

from algorithms.base import RareEventAlgorithm
from algorithms.proposals.policies import ProposalPolicy
from algorithms.training import paper
from algorithms.training.optimiser import Update


class NeuralAlgorithm(RareEventAlgorithm):
    """An algorithm whose proposal is a network. A subclass adds `fit`."""

    policy: ProposalPolicy

    @abstractmethod
    def fit(self, update: Update) -> None:
        """Take this batch's gradient steps on the tilt, each by `update.descend(loss)`."""

    def train(self) -> None:
        update = self._update(self.rng)
        automatic = self.learning_rate is None
        self._set_rate(update.automatic_rate() if automatic else self.lr_schedule(self._current_progress_remaining))
        if not self.policy.adapted and not self.settings.tilt:
            nominal = self._require_runner().problem.nominal
            paper.use_action_units(update, nominal.given(self.identity.observations[:1]))
        if not self.policy.adapted and self.settings.pretrain:
            paper.pretrain(update)
        for family in self.policy.families:
            family.fit(update)
        self._n_updates += update.n_taken

    def _set_rate(self, rate: float) -> None:
        self.logger.record("train/learning_rate", rate)
        update_learning_rate(self.policy.optimizer, rate)

    def _update(self, rng: np.random.Generator) -> Update:
        return Update(self._lesson(rng), self.fit)

    def _review(self) -> None:
        if self.training_record.batches and self.rollout_buffer.size():
            update = self._update(np.random.default_rng(self.seed))
            for family in self.policy.families:
                self.record.take(family.review(update))
        super()._review()
