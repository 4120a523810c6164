"""The plan of one batch: how its episodes are shared among the proposals, and so how they are weighed."""

import numpy as np
import torch as th

from algorithms.estimation.weights import capped_weights
from algorithms.proposals.mixture import Mixture, allocate
from algorithms.proposals.policies import TiltedPolicy
from algorithms.proposals.scouts import Scout, per_draw, scouts_for
from algorithms.run.episodes import Episodes
from algorithms.training.buffers import Rollouts, weigh
from algorithms.training.settings import Settings


class BatchPlan:
    """The members of a batch's mixture and their counts, all fixed before any episode is drawn.

    :ivar scramble_rate: the chance that a learned proposal makes a choice uniformly.
    """

    def __init__(
        self,
        policy: TiltedPolicy,
        settings: Settings,
        n_episodes: int,
        mean_length: float,
        scouting: bool,
        stalled: bool = False,
    ) -> None:
        tuning = policy.form.tuning
        self._policy = policy
        self._layout = policy.form.layout
        self._adapted = bool(policy.adapted)
        self._scouts = [Scout(self._layout)] if settings.defensive and self._adapted else []
        self.scramble_rate = 0.0
        shares = np.append(policy.shares.cpu().numpy() * settings.n_proposals, np.ones(len(self._scouts)))
        if scouting and settings.scout_share:
            scouts = scouts_for(self._layout, mean_length, tuning)
            share = max(settings.scout_share, tuning.stalled_scout_share) if stalled else settings.scout_share
            shares = np.append((1 - share) * shares / shares.sum(), np.full(len(scouts), share / len(scouts)))
            self._scouts += scouts
            slips = tuning.stalled_slips if stalled else tuning.slips
            self.scramble_rate = per_draw(slips, mean_length * self._layout.n_choices, slips / tuning.min_draws_a_slip)
        self.counts = allocate(shares, n_episodes)
        self.is_nominal = not self._adapted and not self._scouts

    def members(self) -> np.ndarray:
        """Which member each episode follows."""
        if self.is_nominal:
            return np.zeros(self.counts.sum(), int)
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def mixture(self) -> Mixture:
        nominals = [Scout(self._layout)] * self._policy.n_proposals
        learned = self._policy.frozen_proposals(self.scramble_rate) if self._adapted else nominals
        return Mixture([*learned, *self._scouts], self._layout.n_normals)

    def weigh(self, episodes: Episodes) -> Rollouts:
        n_proposals = self._policy.n_proposals
        if self._adapted:
            learned = self._policy.log_ratios(episodes, self.scramble_rate)
        else:
            learned = np.zeros((n_proposals, episodes.n_steps))
        log_ratios = np.vstack([learned, *(scout.log_ratios(episodes) for scout in self._scouts)])
        return weigh(episodes, log_ratios, self.counts, n_proposals, self._policy.form.tuning.scouted_gap)


def update_shares(policy: TiltedPolicy, data: Rollouts, level: float, floor: float) -> None:
    """Each proposal gets the floor, and the rest in proportion to the elite weight that it owns."""
    elite = data.scores > level
    if policy.n_proposals > 1 and elite.any():
        owned = np.bincount(data.owners[elite], capped_weights(data.log_weights[elite]), policy.n_proposals)
        policy.shares.copy_(th.from_numpy(floor / policy.n_proposals + (1 - floor) * owned))
