"""The plan of one batch: how its episodes are shared among the proposals, and so how they are weighed."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch as th

from algorithms.estimation.weights import capped_weights, log_sum
from algorithms.proposals.defensive.samplers import Scout, per_draw, scouts_for
from algorithms.proposals.initial_state.sampler import FrozenStarts
from algorithms.proposals.mixture import Member, Mixture, allocate
from algorithms.proposals.policies import TiltedPolicy
from algorithms.proposals.views import as_opened, as_stepped
from algorithms.run.episodes import Episodes
from algorithms.training.buffers import LogRatios, Rollouts, weigh
from algorithms.training.settings import Settings

FORM_FLOOR = 0.1  # for it and for the network, so that each can find what the other has lost
FORM_STEP = 0.3  # towards one batch's verdict, which is noisy
EXPLORER_SHARE = 0.2  # while it tries moves again, more would cost effective episodes
STALLED_SCOUT_SHARE = 0.5  # while the score gives nothing to climb, scouts are the only way forward
SLIPS = 0.1  # uniform choices an episode within the learned proposals, to find routes next to known ones
STALLED_SLIPS = 1.0  # the same while the level is stalled
MIN_DRAWS_A_SLIP = 3.0  # caps their rate in a short episode
SCOUTED_GAP = 1.0  # log of how much likelier the mixture makes a scout's find than a learned proposal does


class Contest(NamedTuple):
    """log q - log p of a batch's episodes, which neither form had been fitted to."""

    network: np.ndarray
    specialist: np.ndarray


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
        starts: FrozenStarts | None = None,
    ) -> None:
        self._policy = policy
        self._layout = policy.form.layout
        self._starts = starts
        if policy.form.held is not None and policy.held is None:
            mean_length = 1.0
        self._adapted = bool(policy.adapted)
        self._scouts = [Scout(self._layout)] if settings.defensive and self._adapted else []
        self._n_defensive = len(self._scouts)
        self.scramble_rate = self._held_scramble_rate = 0.0
        shares = np.append(policy.shares.cpu().numpy() * settings.n_proposals, np.ones(len(self._scouts)))
        if scouting and settings.scout_share:
            scouts = scouts_for(self._layout, mean_length, shoving=policy.is_selecting)
            share = max(settings.scout_share, STALLED_SCOUT_SHARE) if stalled else settings.scout_share
            shares = np.append((1 - share) * shares / shares.sum(), np.full(len(scouts), share / len(scouts)))
            self._scouts += scouts
            slips = STALLED_SLIPS if stalled else SLIPS
            self.scramble_rate = per_draw(slips, mean_length * self._layout.n_choices, slips / MIN_DRAWS_A_SLIP)
            if (held := policy.form.held_form) is not None:
                self._held_scramble_rate = per_draw(slips, held.layout.n_choices, slips / MIN_DRAWS_A_SLIP)
        self._specialists = policy.frozen_specialists(self.scramble_rate) if self._adapted or scouting else []
        self.counts = allocate(self._with_specialists(shares), n_episodes)
        self.contest: Contest | None = None
        self.is_nominal = not (self._adapted or self._scouts or self._specialists)
        self._selections = policy.frozen_selections(self.scramble_rate) if self._adapted else []

    def _with_specialists(self, shares: np.ndarray) -> np.ndarray:
        """Their shares come out of the network's."""
        policy = self._policy
        if policy.specialist is None or not self._specialists:
            return shares
        network, others = np.split(shares, [policy.n_proposals])
        exploring = np.full(len(self._specialists) - 1, EXPLORER_SHARE)
        left = 1 - exploring.sum()
        share = float(policy.specialist.share)
        special = network.sum() * np.append(left * share, exploring)
        return np.concatenate([network * left * (1 - share), special, others])

    def suits(self, policy: TiltedPolicy) -> bool:
        """Whether that one can learn from these episodes. An owed batch may be of a proposal with other parts."""
        return (self._policy.form.channel, self._policy.form.held) == (policy.form.channel, policy.form.held)

    def members(self) -> np.ndarray:
        """Which member each episode follows."""
        if self.is_nominal:
            return np.zeros(self.counts.sum(), int)
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def mixture(self) -> Mixture:
        learned: Sequence[Member] = [Scout(self._layout)] * self._policy.n_proposals
        if self._adapted:
            learned = self._selections or self._policy.frozen_proposals(self.scramble_rate)
        return Mixture([*learned, *self._specialists, *self._scouts], self._policy.form, self._starts, self._openers)

    def weigh(self, episodes: Episodes, rng: np.random.Generator) -> Rollouts:
        policy = self._policy
        of_held = self._held_log_ratios(episodes)
        episodes = as_stepped(episodes, policy.form)
        if self._selections:
            learned = self._selected_log_ratios(episodes, rng)
        elif self._adapted:
            learned = policy.log_ratios(episodes, self.scramble_rate)
        else:
            learned = np.zeros((policy.n_proposals, episodes.n_steps))
        others = [specialist.log_ratios(episodes) for specialist in self._specialists]
        others += [scout.log_ratios(episodes) for scout in self._scouts]
        if self._specialists:
            totals = np.add.reduceat(np.vstack([learned, others[0]]), episodes.starts, axis=1)
            network = log_sum(totals[:-1] + policy.shares.log().cpu().numpy()[:, None], axis=0)
            self.contest = Contest(network, totals[-1])
        n_learned = policy.n_proposals + bool(self._specialists)
        of_starts = np.zeros(of_held.shape)
        if self._starts is not None:
            of_starts[: len(self.counts) - len(self._scouts)] = episodes.start_log_ratios
        log_ratios = LogRatios(np.vstack([learned, *others]), of_starts, of_held)
        return weigh(episodes, log_ratios, self.counts, policy.n_proposals, n_learned, SCOUTED_GAP)

    @cached_property
    def _openers(self) -> list[Member]:
        """What draws each member's held values. The first two scouts widen them in their own ways."""
        form = self._policy.form.held_form
        if form is None or self._policy.held is None:
            return []
        nominal = Scout(form.layout)
        learned = self._policy.held.frozen(self._held_scramble_rate) if self._adapted else nominal
        scouts = [*[nominal] * self._n_defensive, *scouts_for(form.layout, 1.0), nominal]
        return [*[learned] * (len(self.counts) - len(self._scouts)), *scouts[: len(self._scouts)]]

    def _held_log_ratios(self, episodes: Episodes) -> np.ndarray:
        """(members, episodes)"""
        held = self._policy.held
        part = self._policy.form.held
        if held is None or part is None:
            return np.zeros((len(self.counts), len(episodes)))
        opened = as_opened(episodes, part)
        learned = held.sampler.log_ratios_as_drawn(opened, held.standardizer.frozen(), self._held_scramble_rate)[0]
        return np.array([one.log_ratios(opened) if isinstance(one, Scout) else learned for one in self._openers])

    def _selected_log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        """For each selection: as noted where it drew, and among fresh candidates where another member did."""
        log_ratios = np.tile(episodes.noted_log_ratios, (len(self._selections), 1))
        for member, selection in enumerate(self._selections):
            others = self.members() != member
            if others.any():
                rows = np.repeat(others, episodes.lengths)
                log_ratios[member, rows] = selection.log_ratios(episodes.take(np.flatnonzero(others)), rng)
        return log_ratios


def update_shares(policy: TiltedPolicy, data: Rollouts, level: float, floor: float) -> None:
    """Each proposal gets the floor, and the rest in proportion to the elite weight that it owns."""
    elite = data.scores > level
    if policy.n_proposals > 1 and elite.any():
        owned = np.bincount(data.owners[elite], capped_weights(data.log_weights[elite]), policy.n_proposals)
        policy.shares.copy_(th.from_numpy(floor / policy.n_proposals + (1 - floor) * owned))


def judge_forms(policy: TiltedPolicy, contest: Contest | None, batch: Rollouts, level: float) -> None:
    """Move the specialist's share towards the one under which the batch's elites would have had the least variance."""
    elite = batch.scores > level
    if policy.specialist is None or contest is None or not elite.any():
        return
    shares = np.linspace(FORM_FLOOR, 1 - FORM_FLOOR, 17)[:, None]
    mixed = np.logaddexp(np.log1p(-shares) + contest.network[elite], np.log(shares) + contest.specialist[elite])
    best = shares[log_sum(batch.log_weights[elite] - mixed, axis=1).argmin(), 0]
    policy.specialist.share += FORM_STEP * (best - policy.specialist.share)
