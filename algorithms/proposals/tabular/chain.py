"""The Markov chain that counted transitions describe, and dynamic programming on it.

An edge is a move a at a state s. Of its n(s, a) tries, a share T(s' | s, a) went on to s', and a share F(s, a) ended
the episode above a level. With p the nominal, the chance of ending above it follows backwards from the last step:

    Q_t(s, a) = F(s, a) + sum over s' of T(s' | s, a) V_t+1(s'),        V_t(s) = sum over a of p(a | s) Q_t(s, a)

Under a time limit a move does otherwise at the last step. So arrays over edges have two rows, for the steps before it
and for that step. Without a limit the second row is empty, and the first step's values serve all.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from algorithms.proposals.tabular.transitions import Transitions

MAX_HORIZON = 20.0  # mean lengths of an episode, which few exceed unless they are kept going
LEAST_PROBABILITY = 1e-30  # stands for a probability that is not known yet
# The explorer's credits, as multiples of the known probability.
UNTRIED_CREDIT = 0.01  # each; a hundred untried moves get half its episodes
RETRY_CREDIT = 2.0  # for all the moves that are tried again, which keeps two in three of its episodes at them
WORTH_RETRYING = 0.1  # what luck must be able to hide in such a move
ENOUGH_TRIES = 200  # they show a luck of 2% nearly always; to look for any luck would never end
UNTRIED_FIRST = 100.0  # the credit of untried moves takes this many times as much from the retries'


class Chain:
    """Values are arrays of (steps, states, moves).

    :ivar horizon: steps after which the values are not to be followed, lest they keep an episode going for ever.
    :ivar n_entries: what the table takes in memory, and `work` in time.
    """

    def __init__(self, counts: Transitions) -> None:
        self._counts = counts
        self._nominal = counts.probs
        n_states, n_edges = len(counts.keys), counts.probs.size
        onward_edges = self._edges(counts.onward)
        self._ending_edges = self._edges(counts.endings)

        # A time limit shows in moves that end an episode at the longest length, and go on at all others.
        at_longest = counts.endings[:, 2] == counts.longest - 1
        going_on = np.setdiff1d(onward_edges, self._ending_edges[~at_longest])
        self._timed = bool(np.isin(self._ending_edges[at_longest], going_on).any())
        at_limit = at_longest & self._timed
        mean_length = counts.n_steps / counts.endings[:, -1].sum()
        self.horizon = counts.longest if self._timed else min(counts.longest, round(MAX_HORIZON * mean_length))

        # n, T, and the distribution of the first state.
        self._endings = counts.endings[:, -1] * np.array([~at_limit, at_limit])
        self._tries = self._summed_by_edge(self._endings)
        self._tries[0] += np.bincount(onward_edges, counts.onward[:, -1], n_edges)
        shares = counts.onward[:, -1] / self._tries[0, onward_edges]
        reached = counts.keys.searchsorted(counts.onward[:, 2])
        self._onward = sparse.csr_array((shares, (onward_edges, reached)), shape=(n_edges, n_states))
        starts = np.bincount(counts.keys.searchsorted(counts.starts[:, 0]), counts.starts[:, 1], n_states)
        self._first = starts / starts.sum()

        self.n_tried = np.count_nonzero(self._tries)
        self.n_entries = n_edges * (counts.longest if self._timed else 1) + len(counts.onward) + len(counts.endings)
        self.work = (n_edges + len(counts.onward)) * self.horizon

    def probability(self, level: float) -> float:
        """The mean of V_0 over the starts. An untried move is taken as safe."""
        return float(self._first @ (self._nominal * self._backward(self._ending_above(level))[0]).sum(axis=1))

    def decided_share(self, level: float) -> float:
        """The mean F of the endings above the level, which is 1 where state and move decide. NaN if there are none."""
        above = self._summed_by_edge(self._endings * (self._counts.scores > level))
        return float((above * self._ending_above(level)).sum() / above.sum()) if above.any() else np.nan

    def untried_probability(self) -> float:
        """That a nominal episode makes a move which no episode has tried."""
        return float(self._visits[self._tries == 0].sum())

    def best_values(self, level: float) -> np.ndarray:
        """Q^2 = F + sum of T V^2. Drawing by this root of the second moment gives the least variance.

        Without luck it is the chance itself. With luck, the chance would starve the routes that need it.
        """
        return self._backward(self._ending_above(level), squared=True)

    def optimistic_values(self, level: float, known_probability: float) -> np.ndarray:
        """Q with F + c / d in place of F, where d is how often a nominal episode takes the edge.

        So each edge adds its credit c to the probability, and an explorer tries those that could matter about equally
        often, however unlike their chances are. One that was safe n times may yet fail by the environment's luck,
        about once in n + 1, which bounds c / d.
        """
        known = max(known_probability, LEAST_PROBABILITY)
        luck = 1 / (1 + self._tries)
        credits = np.minimum(UNTRIED_CREDIT * known * luck**2, self._visits * luck)

        # What the untried moves leave of the credit for retries goes to those that luck could make matter.
        retried = (self._tries > 0) & (self._tries < ENOUGH_TRIES) & (self._visits * luck >= WORTH_RETRYING * known)
        claims = luck**2 * retried
        spare = max(RETRY_CREDIT * known - UNTRIED_FIRST * credits[self._tries == 0].sum(), 0.0)
        credits += claims * spare / (claims.sum() or 1.0)

        bonuses = np.divide(credits, self._visits, out=np.ones_like(luck), where=self._visits > 0)
        return self._backward(self._ending_above(level) + np.minimum(bonuses, luck) * (credits > 0))

    def _backward(self, at_once: np.ndarray, squared: bool = False) -> np.ndarray:
        """Q, for F given as `at_once`."""

        def values_of(sums: np.ndarray) -> np.ndarray:
            return np.minimum(np.sqrt(sums) if squared else sums, 1.0).reshape(self._nominal.shape)

        values = [values_of(at_once[int(self._timed)])]
        for _ in range(self.horizon - 1):
            following = np.einsum("sm,sm->s", self._nominal, values[-1])
            earlier = values_of(at_once[0] + self._onward @ (following**2 if squared else following))
            values = [*values, earlier] if self._timed else [earlier]
        return np.array(values[::-1])

    @cached_property
    def _visits(self) -> np.ndarray:
        """d, by the chain run forwards."""
        arriving = self._onward.T.tocsr()
        now = (self._first[:, None] * self._nominal).ravel()
        before = np.zeros_like(now)
        for _ in range(self.horizon - 1):
            before += now
            now = ((arriving @ now)[:, None] * self._nominal).ravel()
        return np.array([before, now] if self._timed else [before + now, 0 * now])

    def _ending_above(self, level: float) -> np.ndarray:
        """F"""
        return self._summed_by_edge(self._endings * (self._counts.scores > level)) / np.maximum(self._tries, 1)

    def _summed_by_edge(self, endings: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(self._ending_edges, row, self._nominal.size) for row in endings])

    def _edges(self, table: np.ndarray) -> np.ndarray:
        return self._counts.keys.searchsorted(table[:, 0]) * self._nominal.shape[1] + table[:, 1]
