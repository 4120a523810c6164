"""The plan of one batch: how its episodes are shared among the proposals, and so how they are weighed."""

from dataclasses import replace

import numpy as np
import torch as th

from algorithms.estimation.weights import capped_weights
from algorithms.proposals.mixture import Mixture, allocate
from algorithms.proposals.policies import TiltedPolicy
from algorithms.proposals.scouts import Scout, per_draw, scouts_for
from algorithms.run.episodes import Episodes
from algorithms.training.buffers import Rollouts, weigh
from algorithms.training.settings import Settings

CANDIDATES_AT_ONCE = 8192  # fits the cache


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
        self._channel = policy.form.channel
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
        self._selections = policy.frozen_selections(self.scramble_rate) if self._adapted else []

    def members(self) -> np.ndarray:
        """Which member each episode follows."""
        if self.is_nominal:
            return np.zeros(self.counts.sum(), int)
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def mixture(self) -> Mixture:
        nominals = [Scout(self._layout)] * self._policy.n_proposals
        learned = self._policy.frozen_proposals(self.scramble_rate) if self._adapted else nominals
        return Mixture([*(self._selections or learned), *self._scouts], self._layout.n_normals, self._channel)

    def weigh(self, episodes: Episodes, rng: np.random.Generator) -> Rollouts:
        policy = self._policy
        episodes = self._as_the_proposals_saw(episodes)
        if self._selections:
            learned = self._selected_log_ratios(episodes, rng)
        elif self._adapted:
            learned = policy.log_ratios(episodes, self.scramble_rate)
        else:
            learned = np.zeros((policy.n_proposals, episodes.n_steps))
        log_ratios = np.vstack([learned, *(scout.log_ratios(episodes) for scout in self._scouts)])
        return weigh(episodes, log_ratios, self.counts, policy.n_proposals, policy.form.tuning.scouted_gap)

    def _as_the_proposals_saw(self, episodes: Episodes) -> Episodes:
        """With the memories in the states, and only the controls left in the reports."""
        if not self._channel.memory_size:
            return episodes
        last_reports = np.roll(episodes.reports, 1, axis=0)
        last_reports[episodes.starts] = 0.0
        states = self._channel.with_memories(episodes.states, last_reports)
        return replace(episodes, states=states, reports=episodes.reports[:, : self._channel.control_size])

    def _selected_log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        """For each selection: as noted where it drew, and among fresh candidates where another member did."""
        log_ratios = np.tile(episodes.noted_log_ratios, (len(self._selections), 1))
        drawn_by = np.repeat(self.members(), episodes.lengths)
        at_once = max(1, CANDIDATES_AT_ONCE // self._policy.form.tuning.candidates)
        for member, selection in enumerate(self._selections):
            others = np.flatnonzero(drawn_by != member)
            for first in range(0, len(others), at_once):
                rows = others[first : first + at_once]
                given = episodes.states[rows], episodes.nominal_log_probs[rows], episodes.draws[rows]
                log_ratios[member, rows] = selection.log_ratios(*given, rng)
        return log_ratios


def update_shares(policy: TiltedPolicy, data: Rollouts, level: float, floor: float) -> None:
    """Each proposal gets the floor, and the rest in proportion to the elite weight that it owns."""
    elite = data.scores > level
    if policy.n_proposals > 1 and elite.any():
        owned = np.bincount(data.owners[elite], capped_weights(data.log_weights[elite]), policy.n_proposals)
        policy.shares.copy_(th.from_numpy(floor / policy.n_proposals + (1 - floor) * owned))
