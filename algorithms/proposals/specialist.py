"""The base of a family that assumes more than the tilt, and so learns from fewer episodes where it suits."""

from abc import abstractmethod
from typing import Any

import numpy as np
import torch as th

from algorithms.estimation.record import Findings
from algorithms.estimation.weights import effective_size, log_sum
from algorithms.proposals.interface import Family
from algorithms.proposals.mixture import Component, Mixture, Role
from algorithms.proposals.plan import WeighedBatch
from algorithms.proposals.sampler import Sampler
from algorithms.training.optimiser import Lesson
from algorithms.training.orders import Stage

SHARES_TRIED = np.linspace(0.1, 0.9, 17)  # each side keeps a tenth, to find what the other has lost
SHARE_STEP = 0.3  # towards one batch's verdict, which is noisy
EXPLORER_SHARE = 0.2  # more would cost effective episodes
RETRY_GROWTH = 3  # of the episodes; at a higher level, one that has lost may win
POOR_EFFICIENCY = 0.15  # of a batch, as effective episodes above the level that it was drawn for
POOR_BATCHES = 2  # running, before a slow specialist is worth a trial


class Specialist(Family):
    """It takes a share of the earlier families' episodes, by how well each would have drawn elites it had not seen.

    :ivar fitted: arrays whose sizes may change as it learns. They are saved with the parameters.
    """

    share: th.Tensor

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        self.fitted: dict[str, np.ndarray] = {}
        self.register_buffer("share", th.tensor(0.5, dtype=th.float64))

    @abstractmethod
    def samplers(self, policy: Any, stage: Stage) -> list[Sampler]:
        """None while it has nothing to offer; else its proposal, and perhaps an explorer after it."""

    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        if not (policy.adapted or stage.exploring) or not (samplers := self.samplers(policy, stage)):
            return mixture
        proposal, *explorers = samplers
        total = mixture.shares[mixture.roles <= Role.LEARNED].sum()
        left = 1 - EXPLORER_SHARE * len(explorers)
        share = float(self.share)
        others = [
            one._replace(share=one.share * left * (1 - share)) if one.role <= Role.LEARNED else one
            for one in mixture.components
        ]
        own = [Component(proposal, total * (left * share), Role.LEARNED, self.name)]
        own += [Component(explorer, total * EXPLORER_SHARE, Role.EXPLORING, self.name) for explorer in explorers]
        return mixture.with_components(others + own)

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> Findings | None:
        """Move the share s towards the one that would have given the batch's elites the least second moment:

        sum over elites of  w / ((1 - s) r_earlier + s r_own),    with r = q / p.
        """
        mixture = batch.mixture
        elite = batch.rollouts.scores > lesson.schedule.level
        own = np.flatnonzero([one.family == self.name for one in mixture.components])
        if lesson.has_level and len(own) and elite.any():
            earlier = slice(own[0])
            log_ratios = batch.log_ratios[:, elite]
            log_shares = np.log(mixture.shares[earlier] / mixture.shares[earlier].sum())
            of_earlier = log_sum(log_ratios[earlier] + log_shares[:, None], axis=0)
            shares = SHARES_TRIED[:, None]
            mixed = np.logaddexp(np.log1p(-shares) + of_earlier, np.log(shares) + log_ratios[own[0]])
            best = SHARES_TRIED[log_sum(batch.rollouts.log_weights[elite] - mixed, axis=1).argmin()]
            self.share += SHARE_STEP * (best - self.share)
        return None

    @property
    def is_needed(self) -> bool:
        """By the batches that `note_efficiency` has seen."""
        return bool(self.fitted.get("n_poor", 0) >= POOR_BATCHES)

    def note_efficiency(self, lesson: Lesson, batch: WeighedBatch) -> None:
        rollouts = batch.rollouts
        elite = rollouts.scores > self.fitted.get("level", -np.inf)
        is_poor = effective_size(rollouts.log_weights[elite]) < POOR_EFFICIENCY * len(rollouts)
        n_poor = (self.fitted.get("n_poor", 0) + 1) * is_poor
        self.fitted |= {"level": np.array(lesson.schedule.level), "n_poor": np.array(n_poor)}

    def rest(self, lesson: Lesson) -> None:
        """Leave the mixture, and forget what was fitted."""
        self.fitted = {"next_try": np.array(RETRY_GROWTH * lesson.record.n_episodes)}
        self.share.fill_(0.5)

    def is_resting(self, lesson: Lesson) -> bool:
        return bool(lesson.record.n_episodes < self.fitted.get("next_try", 0))

    def get_extra_state(self) -> dict[str, th.Tensor]:
        return {name: th.tensor(array) for name, array in self.fitted.items()}

    def set_extra_state(self, state: Any) -> None:
        self.fitted = {name: tensor.cpu().numpy().copy() for name, tensor in state.items()}
