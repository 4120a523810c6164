"""One round of gradient steps: its elites, its learning rate, and the step itself."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.utils import update_learning_rate
from torch import nn

from algorithms.training import adam
from algorithms.training.buffers import RolloutBuffer, WholeEpisodes
from algorithms.training.levels import LevelSchedule
from algorithms.training.orders import Stage
from algorithms.training.record import TrainingRecord
from algorithms.training.settings import Settings
from algorithms.training.sides import with_rare_sides

MAX_LOG_EMPHASIS = 2.0  # on an elite that the proposal draws too seldom
FIRST_RATE = 2e-2  # a short run must climb in a few dozen updates
RATE_DECAY = 0.1  # a long one needs a quiet proposal
DECAY_EPISODES = 50_000  # by episodes, not by the budget, since a run may stop early
FULL_RATE_SIZE = 2_000.0  # effective elites; fewer get a lower rate, or they would be memorised


@dataclass
class Lesson:
    """What there is to learn from after a batch."""

    policy: Any  # a `TiltedPolicy`
    buffer: RolloutBuffer
    schedule: LevelSchedule
    record: TrainingRecord
    settings: Settings
    stage: Stage  # at which the batch was drawn
    rng: np.random.Generator
    score_column: int  # of the states: the score so far

    @property
    def has_level(self) -> bool:
        """Without one there are no elites."""
        return self.schedule.level > -np.inf


class Update(Lesson):
    """What a `fit` works with.

    :ivar fit_by_method: the method's own `fit`, which trains the tilt.
    :ivar elites: for each proposal, its episodes above the level and their training weights.
    :ivar elite_size: their mean effective number.
    :ivar n_steps: how many gradient steps to take.
    :ivar n_rows: how many simulator steps each proposal gets in one.
    :ivar n_latest_steps: how many of the buffer's steps are the last batch's.
    :ivar initial_log_ratios: of each buffered elite's start and held values, as they would be drawn now.
    """

    def __init__(self, lesson: Lesson, fit_by_method: Callable[["Update"], None]) -> None:
        super().__init__(**vars(lesson))
        policy, buffer, settings = self.policy, self.buffer, self.settings
        self.fit_by_method = fit_by_method
        self.levels = self.schedule.levels
        self.elites = [with_rare_sides(one, buffer.data, self.score_column) for one in buffer.elites(self.levels)]
        self.elite_size = float(np.mean([1 / (part.weights @ part.weights) for part in self.elites]))
        self.n_steps = settings.gradient_steps
        self.n_latest_steps = int(buffer.data.lengths[-len(self.record.batches[-1].scores) :].sum())
        self.n_rows = max(1, (settings.batch_size or self.n_latest_steps) // settings.n_proposals)
        self.initial_log_ratios = np.zeros(len(buffer.data))
        self.n_taken = 0
        self._trainable = policy.trainable()
        self._learning = [parameter.data for network, _ in policy.averaged for parameter in network.parameters()]
        self._averages = [parameter.data for _, average in policy.averaged for parameter in average.parameters()]

    def episode_weights(self) -> np.ndarray:
        """The training weight of each buffered episode, over all the proposals."""
        return self.buffer.pooled_weights(self.elites)

    def automatic_rate(self) -> float:
        confidence = min(1.0, self.elite_size / FULL_RATE_SIZE) ** 0.5
        return FIRST_RATE * self.decay() * confidence

    def decay(self) -> float:
        return RATE_DECAY ** min(1.0, self.record.n_episodes / DECAY_EPISODES)

    def emphasis(self, log_weights: np.ndarray) -> np.ndarray:
        """Shares, along the last axis, that count each elite once more by the weight that it would have now.

        They turn the likelihood's gradient into that of the estimate's variance.
        """
        medians = np.sort(log_weights)[..., (log_weights.shape[-1] - 1) // 2, None]
        shares = np.exp(np.minimum(log_weights - medians, MAX_LOG_EMPHASIS))
        return shares / shares.sum(axis=-1, keepdims=True)

    def variance_loss(self, log_ratios: th.Tensor, whole: WholeEpisodes) -> th.Tensor:
        """Minus the mean log-ratio of those episodes' steps, each episode counted by its `emphasis`."""
        episodes, _, places = whole
        n_each = episodes.shape[1]
        of_steps = zip(places, log_ratios.detach().cpu().numpy(), strict=True)
        totals = np.array([np.bincount(*member, minlength=n_each)[:n_each] for member in of_steps])
        shares = np.zeros((len(episodes), n_each + 1))  # the last is the padding's
        shares[:, :-1] = self.emphasis(-totals - self.initial_log_ratios[episodes])
        shares *= -n_each / np.count_nonzero(places < n_each)
        return (self.buffer.tensor(shares[np.arange(len(shares))[:, None], places]) * log_ratios).sum()

    def descend(self, loss: th.Tensor, tau: float | None = None) -> None:
        """One step of the optimiser, and of the moving averages that are drawn from and bootstrapped on."""
        self._step(self.policy.optimizer, self._trainable, loss)
        th._foreach_lerp_(self._averages, self._learning, tau or self.settings.tau)
        self.n_taken += 1

    def descend_apart(
        self,
        optimizer: th.optim.Optimizer,
        network: nn.Module,
        average: nn.Module,
        losses: Iterable[th.Tensor],
        rate: float,
    ) -> None:
        """A step for each loss, for a network with an optimiser of its own."""
        update_learning_rate(optimizer, rate)
        trainable = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        learning, averages = ([parameter.data for parameter in one.parameters()] for one in (network, average))
        for loss in losses:
            self._step(optimizer, trainable, loss)
            th._foreach_lerp_(averages, learning, self.settings.tau)

    def _step(self, optimizer: th.optim.Optimizer, trainable: list[nn.Parameter], loss: th.Tensor) -> None:
        for parameter in trainable:
            parameter.grad = None
        loss.backward()
        if self.settings.max_grad_norm is not None:
            nn.utils.clip_grad_norm_(trainable, self.settings.max_grad_norm, foreach=True)
        adam.step(optimizer)
