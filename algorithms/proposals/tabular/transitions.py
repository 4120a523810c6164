"""Counts what followed each move at each state. A state's clocks are left out, so that all times share one count."""

from typing import NamedTuple

import numpy as np

from algorithms.proposals.tabular.moves import Moves
from algorithms.run.episodes import STEP_COLUMN
from algorithms.training.buffers import Rollouts

START_UNIT = 2**28  # what a nominal start counts for, so that a preferred one can count for a whole number too
MAX_LOG_SHARE = 7.0  # keeps their sum within an int64


class Transitions(NamedTuple):
    """Each table's last column is a count."""

    clocks: np.ndarray  # which columns of the states only tell the time
    keys: np.ndarray  # of the states, sorted
    probs: np.ndarray  # (states, moves), under the nominal
    starts: np.ndarray  # key; weighed back to the nominal
    onward: np.ndarray  # key, move, next key
    endings: np.ndarray  # key, move, step, the score's bits

    @classmethod
    def of(cls, data: Rollouts, terms: Moves) -> "Transitions":
        keys = terms.keys(data.states)
        known, first_rows = np.unique(keys, return_index=True)
        moves = terms.of(data.draws)
        last = data.starts + data.lengths - 1
        rows = np.delete(np.arange(data.n_steps), last)
        score_bits = np.ascontiguousarray(data.scores, dtype=np.float64).view(np.int64)
        tables = (
            [keys[rows], moves[rows], keys[rows + 1]],
            [keys[last], moves[last], data.lengths - 1, score_bits],
        )
        counted = (_tallied(np.column_stack([*columns, np.ones_like(columns[0])])) for columns in tables)
        shares = np.ceil(START_UNIT * np.exp(data.initial_log_weights.clip(max=MAX_LOG_SHARE))).astype(np.int64)
        starts = _tallied(np.column_stack([keys[data.starts], shares]))
        return cls(terms.clocks, known, np.exp(terms.log_probs(data.nominal_log_probs[first_rows])), starts, *counted)

    def joined(self, other: "Transitions") -> "Transitions":
        keys, first_rows = np.unique(np.append(self.keys, other.keys), return_index=True)
        tables = (_tallied(np.vstack(pair)) for pair in zip(self[3:], other[3:], strict=True))
        return Transitions(self.clocks, keys, np.vstack([self.probs, other.probs])[first_rows], *tables)

    @property
    def longest(self) -> int:
        return int(self.endings[:, 2].max()) + 1

    @property
    def scores(self) -> np.ndarray:
        return np.ascontiguousarray(self.endings[:, 3]).view(np.float64)

    @property
    def merging_share(self) -> float:
        """Of the states, those that were reached from more than one."""
        reached = np.unique(self.onward[:, [0, 2]], axis=0)[:, 1]
        return float((np.unique(reached, return_counts=True)[1] > 1).sum() / len(self.keys))

    @property
    def n_steps(self) -> int:
        return int(self.onward[:, -1].sum() + self.endings[:, -1].sum())


def _tallied(table: np.ndarray) -> np.ndarray:
    """With equal rows as one, and their counts added."""
    table = table[np.lexsort(table[:, :-1].T)]
    firsts = np.flatnonzero(np.append(True, (table[1:, :-1] != table[:-1, :-1]).any(axis=1))[: len(table)])
    return np.column_stack([table[firsts, :-1], np.add.reduceat(table[:, -1], firsts)])


def find_clocks(states: np.ndarray) -> np.ndarray:
    """The columns that are the step count, in some units."""
    centred = np.nan_to_num(states).clip(-1e30, 1e30)
    centred = centred - centred.mean(axis=0)
    steps = centred[:, STEP_COLUMN]
    return (steps @ centred) ** 2 > (1 - 1e-9) * (steps @ steps) * (centred**2).sum(axis=0)
