"""The plan of one batch: how its episodes are shared among the proposals, and so how they are weighed."""

import numpy as np

from algorithms.buffers import Rollouts, weigh
from algorithms.proposals.mixture import Mixture, allocate
from algorithms.proposals.policies import ProposalPolicy
from algorithms.proposals.scouts import Scout, per_draw, scouts_for
from algorithms.settings import Settings
from algorithms.simulation.episodes import Episodes

STALLED_SCOUT_SHARE = 0.5
# Random choices an episode within the learned proposals, which find the ways to fail that lie next to known ones.
SLIPS, STALLED_SLIPS = 0.1, 1.0


class BatchPlan:
    """The members of a batch's mixture and their counts, all fixed before any episode is drawn."""

    def __init__(
        self,
        policy: ProposalPolicy,
        settings: Settings,
        n_episodes: int,
        mean_length: float,
        scouting: bool,
        stalled: bool = False,
    ) -> None:
        self._policy, self._layout = policy, policy.form.layout
        self._adapted = bool(policy.adapted)
        self._scouts = [Scout(self._layout)] if settings.defensive and self._adapted else []
        shares = np.append(policy.shares.cpu().numpy() * settings.n_proposals, np.ones(len(self._scouts)))
        if scouting and settings.scout_share:
            scouts = scouts_for(self._layout, mean_length)
            # While the score gives nothing to climb, the scouts are the only way forward.
            share = max(settings.scout_share, STALLED_SCOUT_SHARE) if stalled else settings.scout_share
            slips = STALLED_SLIPS if stalled else SLIPS
            policy.sampler.tilt.scramble_rate = per_draw(slips, mean_length * self._layout.n_choices, slips / 3)
            shares = np.append((1 - share) * shares / shares.sum(), np.full(len(scouts), share / len(scouts)))
            self._scouts += scouts
        self.counts = allocate(shares, n_episodes)
        self.is_nominal = not self._adapted and not self._scouts

    def members(self) -> np.ndarray:
        """Which member each episode follows."""
        if self.is_nominal:
            return np.zeros(self.counts.sum(), int)
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def mixture(self) -> Mixture:
        learned = self._policy.frozen_proposals() if self._adapted else [Scout(self._layout)] * self._policy.n_proposals
        return Mixture([*learned, *self._scouts], self._layout.n_normals)

    def weigh(self, episodes: Episodes) -> Rollouts:
        n_proposals = self._policy.n_proposals
        learned = self._policy.log_ratios(episodes) if self._adapted else np.zeros((n_proposals, episodes.n_steps))
        log_ratios = np.vstack([learned, *(scout.log_ratios(episodes) for scout in self._scouts)])
        return weigh(episodes, log_ratios, self.counts, n_proposals)
