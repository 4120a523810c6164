"""The plan of one batch: how many episodes each component draws, and so how they are weighed.

Component m draws n_m of the n episodes, a number fixed beforehand. Whichever drew an episode, its weight is

    w = 1 / sum over m of (n_m / n) r_m,        r_m = r_m(start) r_m(held values) prod over t of r_m(step t),

where each r is a ratio q_m / p. This is the balance heuristic, and the mean of w 1{failure} is unbiased.
"""

from typing import NamedTuple

import numpy as np

from algorithms.estimation.weights import mixture_log_weights
from algorithms.proposals.layout import as_held, as_stepped
from algorithms.proposals.mixture import Mixture, Role
from algorithms.run.episodes import Episodes, running_sums
from algorithms.training.buffers import Rollouts

FIND_GAP = 1.0  # log of how much likelier the mixture makes a defensive find than any learned component does


class WeighedBatch(NamedTuple):
    mixture: Mixture
    rollouts: Rollouts
    log_ratios: np.ndarray  # (components, episodes), of all an episode's steps together
    responsibilities: np.ndarray  # (components, episodes): the chance that it was that one which drew it
    scores: np.ndarray  # as they were, even where training's leave out what one family covers
    seeds: np.ndarray


class BatchPlan:
    def __init__(self, mixture: Mixture, n_episodes: int) -> None:
        self.mixture = mixture
        self.counts = allocate(mixture.shares, n_episodes)

    def members(self) -> np.ndarray:
        """Which component each episode follows."""
        if self.mixture.is_nominal:
            return np.zeros(self.counts.sum(), int)
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def weigh(self, episodes: Episodes, rng: np.random.Generator) -> WeighedBatch:
        # Each factor of r, as a logarithm, with a row for each component.
        of_starts = self._start_log_ratios(episodes)
        of_initial = of_starts + self._held_log_ratios(episodes, rng)
        episodes = as_stepped(episodes, self.mixture.form)
        of_steps = np.array([self._step_log_ratios(member, episodes, rng) for member in range(len(self.counts))])

        # r and w of each episode up to each of its steps. At the last they are the episode's own.
        running = running_sums(of_steps.T, episodes.lengths).T
        if of_initial.any():
            running += np.repeat(of_initial, episodes.lengths, axis=1)
        partial = mixture_log_weights(running, self.counts)
        starts = episodes.starts
        ends = starts + episodes.lengths - 1
        step_log_weights = np.diff(partial, prepend=0.0)
        step_log_weights[starts] = partial[starts]

        roles = self.mixture.roles
        with np.errstate(divide="ignore"):
            responsibilities = np.exp(np.log(self.counts / len(episodes))[:, None] + running[:, ends] + partial[ends])
        rollouts = Rollouts(
            lengths=episodes.lengths,
            states=episodes.states,
            draws=episodes.draws,
            nominal_log_probs=episodes.nominal_log_probs.astype(np.float32),
            controls=episodes.reports,
            step_log_weights=step_log_weights.astype(np.float32),
            partial_log_weights=partial.astype(np.float32),
            scores=episodes.scores,
            log_weights=partial[ends],
            start_log_weights=mixture_log_weights(of_starts, self.counts),
            initial_log_weights=mixture_log_weights(of_initial, self.counts),
            owners=_owners(running[:, ends][roles == Role.MAIN]),
            defensive_finds=running[:, ends][roles <= Role.LEARNED].max(axis=0) + partial[ends] < -FIND_GAP,
        )
        log_ratios = np.add.reduceat(of_steps, starts, axis=1)
        return WeighedBatch(self.mixture, rollouts, log_ratios, responsibilities, episodes.scores, episodes.seeds)

    def _start_log_ratios(self, episodes: Episodes) -> np.ndarray:
        log_ratios = np.zeros((len(self.counts), len(episodes)))
        if self.mixture.starts is not None:
            log_ratios[self.mixture.roles != Role.DEFENSIVE] = episodes.start_log_ratios
        return log_ratios

    def _held_log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray | float:
        samplers = self.mixture.held_samplers
        if self.mixture.form.held is None or not samplers:
            return 0.0
        first_steps = as_held(episodes, self.mixture.form.held)
        of_each = {sampler: sampler.log_ratios(first_steps, rng) for sampler in dict.fromkeys(samplers)}
        return np.array([of_each[sampler] for sampler in samplers])

    def _step_log_ratios(self, member: int, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        sampler = self.mixture.components[member].sampler
        if not sampler.resamples:
            return sampler.log_ratios(episodes, rng)
        log_ratios = np.empty(episodes.n_steps)
        is_own = self.members() == member
        for part, weigh in ((~is_own, sampler.log_ratios), (is_own, sampler.own_log_ratios)):
            if part.any():
                log_ratios[np.repeat(part, episodes.lengths)] = weigh(episodes.take(np.flatnonzero(part)), rng)
        return log_ratios


def allocate(shares: np.ndarray, n_episodes: int) -> np.ndarray:
    """Whole numbers of episodes in proportion to the shares, by largest remainder."""
    exact = shares / shares.sum() * n_episodes
    counts = np.floor(exact).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: n_episodes - counts.sum()]] += 1
    return counts


def _owners(log_ratios: np.ndarray) -> np.ndarray:
    """The proposal under which each episode is likeliest. Those that are still alike take turns, to grow apart."""
    n_proposals, n_episodes = log_ratios.shape
    alike = (log_ratios == log_ratios[0]).all(axis=0)
    return np.where(alike, np.arange(n_episodes) % n_proposals, log_ratios.argmax(axis=0))
