"""The Markov chain that counted transitions describe, and dynamic programming on it. An edge is a move at a state."""

from functools import cached_property

import numpy as np
from scipy import sparse

from algorithms.proposals.tabular.transitions import Transitions

TABLE_PATIENCE = 20.0  # mean lengths of an episode, which few exceed unless they are kept going
UNTRIED_SHARE = 0.01  # of the known probability; a hundred untried moves get half the explorer's episodes
LEAST_PROBABILITY = 1e-30  # stands for a probability that is not known yet
# As multiples of the known probability: what luck must be able to hide in a move for it to be tried again, and the
# credit for all such moves together, which keeps two in three of the explorer's episodes at it.
WORTH_RETRYING = 0.1
RETRY_CREDIT = 2.0
ENOUGH_TRIES = 200  # they show a luck of 2% nearly always; to look for any luck would never end
UNTRIED_FIRST = 100.0  # the credit of untried moves takes this many times as much from that


class Chain:
    """Values are chances of ending above a level, for each (step, state, move). Without a time limit one step serves.

    Under a time limit a move does otherwise at the last step, so pairs of arrays are for before it and at it.

    :ivar patience: steps after which the values are not to be followed, lest they keep an episode going for ever.
    :ivar n_entries: what the table takes in memory, and `work` in time.
    """

    def __init__(self, counts: Transitions) -> None:
        self._counts = counts
        self._probs = counts.probs
        n_edges = counts.probs.size
        onward_edges = self._edges(counts.onward)
        self._ending_edges = self._edges(counts.endings)
        last = counts.endings[:, 2] == counts.longest - 1
        # A time limit shows in moves that end an episode at the longest length, and go on at all others.
        never_ending = np.setdiff1d(onward_edges, self._ending_edges[~last])
        self._timed = bool(np.isin(self._ending_edges[last], never_ending).any())
        self._ending_counts = counts.endings[:, -1] * np.array([~last | (not self._timed), last & self._timed])
        self._tries = self._by_edge(self._ending_counts)
        self._tries[0] += np.bincount(onward_edges, counts.onward[:, -1], n_edges)
        reached = counts.keys.searchsorted(counts.onward[:, 2])
        chances = counts.onward[:, -1] / self._tries[0, onward_edges]
        self._onward = sparse.csr_array((chances, (onward_edges, reached)), shape=(n_edges, len(counts.keys)))
        starts = np.bincount(counts.keys.searchsorted(counts.starts[:, 0]), counts.starts[:, 1], len(counts.keys))
        self._first = starts / starts.sum()
        usual_length = counts.n_steps / counts.endings[:, -1].sum()
        self.patience = counts.longest if self._timed else min(counts.longest, round(TABLE_PATIENCE * usual_length))
        self.n_entries = n_edges * (counts.longest if self._timed else 1) + len(counts.onward) + len(counts.endings)
        self.n_tried = np.count_nonzero(self._tries)
        self.work = (n_edges + len(counts.onward)) * self.patience

    def probability(self, level: float) -> float:
        """An untried move is taken as safe."""
        return float(self._first @ (self._probs * self._backward(self._ending_above(level))[0]).sum(axis=1))

    def best_values(self, level: float) -> np.ndarray:
        """Drawing by these gives the least variance. They are roots of second moments: chances, if no luck is in it.

        The chances themselves would starve the routes that need luck, which no proposal can bring about.
        """
        return self._backward(self._ending_above(level), squared=True)

    def hopeful_values(self, level: float, known_probability: float) -> np.ndarray:
        """Each untried move is credited with a share of the known probability, or all of its own if that is less.

        So an explorer tries the moves that could matter about equally often, however unlike their chances are. Then it
        tries them again, since one that was safe n times may fail by the environment's luck, about once in n + 1.
        """
        known = max(known_probability, LEAST_PROBABILITY)
        luck = 1 / (1 + self._tries)
        credits = np.minimum(UNTRIED_SHARE * known * luck**2, self._traffic * luck)
        worth_it = (self._tries > 0) & (self._tries < ENOUGH_TRIES) & (self._traffic * luck >= WORTH_RETRYING * known)
        retries = luck**2 * worth_it
        spare = max(RETRY_CREDIT * known - UNTRIED_FIRST * credits[self._tries == 0].sum(), 0.0)
        credits += retries * spare / (retries.sum() or 1.0)
        hopes = np.divide(credits, self._traffic, out=np.ones_like(luck), where=self._traffic > 0)
        return self._backward(self._ending_above(level) + np.minimum(hopes, luck) * (credits > 0))

    def untried_probability(self) -> float:
        """That a nominal episode makes a move which no episode has tried."""
        return float(self._traffic[self._tries == 0].sum())

    def _edges(self, table: np.ndarray) -> np.ndarray:
        return self._counts.keys.searchsorted(table[:, 0]) * self._probs.shape[1] + table[:, 1]

    def _by_edge(self, ending_counts: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(self._ending_edges, part, self._probs.size) for part in ending_counts])

    def _ending_above(self, level: float) -> np.ndarray:
        return self._by_edge(self._ending_counts * (self._counts.scores > level)) / np.maximum(self._tries, 1)

    def _backward(self, at_once: np.ndarray, squared: bool = False) -> np.ndarray:
        def values_of(sums: np.ndarray) -> np.ndarray:
            return np.minimum(np.sqrt(sums) if squared else sums, 1.0).reshape(self._probs.shape)

        values = [values_of(at_once[int(self._timed)])]
        for _ in range(self.patience - 1):
            following = np.einsum("sm,sm->s", self._probs, values[-1])
            earlier = values_of(at_once[0] + self._onward @ (following**2 if squared else following))
            values = [*values, earlier] if self._timed else [earlier]
        return np.array(values[::-1])

    @cached_property
    def _traffic(self) -> np.ndarray:
        """How often a nominal episode takes each edge."""
        arriving = self._onward.T.tocsr()
        now = (self._first[:, None] * self._probs).ravel()
        before = np.zeros_like(now)
        for _ in range(self.patience - 1):
            before += now
            now = ((arriving @ now)[:, None] * self._probs).ravel()
        return np.array([before, now] if self._timed else [before + now, 0 * now])
