"""Where to cut a normal so that each piece has one outcome, as when a grid compares a uniform with a slip's chance.

Cuts are added one by one, each where it most lowers the outcomes' entropy given the state and the pieces so far.
"""

import math

import numpy as np
from scipy import special

from algorithms.proposals.tabular.moves import Moves, n_choice_moves, n_held_normals
from algorithms.run.episodes import STEP_COLUMN
from algorithms.training.buffers import Rollouts

MAX_UNEXPLAINED = 0.05  # of that entropy; with more, the states are coarse readings of something that no table holds
MAX_ROWS = 100_000  # bounds the time


def cuts_for(data: Rollouts, keys: np.ndarray, uncut: Moves, most_moves: int) -> np.ndarray | None:
    """A step's outcome is the next state, or the score. A time limit, or a start that held values set, is none."""
    steps = data.states[:, STEP_COLUMN]
    outcomes = np.roll(keys, -1)
    outcomes[data.starts + data.lengths - 1] = np.ascontiguousarray(data.scores, dtype=np.float64).view(np.int64)
    rows = np.flatnonzero((steps < steps.max()) & (steps >= (n_held_normals(uncut.form) > 0)))[-MAX_ROWS:]
    layout = uncut.form.layout
    states = _numbered(keys[rows], uncut.of(data.draws[rows]))
    return find_cuts(data.draws[rows, : layout.n_normals], states, outcomes[rows], most_moves // n_choice_moves(layout))


def find_cuts(normals: np.ndarray, states: np.ndarray, outcomes: np.ndarray, most_cells: int) -> np.ndarray | None:
    """(normals, cuts), sorted and padded, from a row for each step. None unless they explain the outcomes."""
    cuts: list[list[float]] = [[] for _ in normals.T]
    groups = _numbered(states)
    at_first = _entropy(groups, outcomes)
    while _n_cells(cuts) <= most_cells:
        # Only where outcomes still differ is there anything to gain.
        pairs = _numbered(groups, outcomes)
        mixed = np.bincount(pairs)[pairs] < np.bincount(groups)[groups]
        normals, groups, outcomes = normals[mixed], groups[mixed], outcomes[mixed]
        if not mixed.any():
            break
        gains, places = zip(*(_best_cut(column, groups, outcomes) for column in normals.T), strict=True)
        n_parameters = len(np.unique(pairs[mixed])) - len(np.unique(groups))
        if max(gains) <= n_parameters + math.log(len(groups)):
            break
        best = int(np.argmax(gains))
        cuts[best].append(places[best])
        groups = _numbered(groups, normals[:, best] > places[best])
    if not 1 < _n_cells(cuts) <= most_cells or _entropy(groups, outcomes) > MAX_UNEXPLAINED * at_first:
        return None
    return np.array([sorted(own) + [np.inf] * (max(map(len, cuts)) - len(own)) for own in cuts])


def _n_cells(cuts: list[list[float]]) -> int:
    return math.prod(len(own) + 1 for own in cuts)


def _numbered(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """From 0, alike where the entries are."""
    numbers = np.unique(first, return_inverse=True)[1]
    return numbers if second is None else _numbered(_numbered(second) * len(first) + numbers)


def _entropy(groups: np.ndarray, outcomes: np.ndarray) -> float:
    """Summed over the rows."""
    return float(special.entr(np.bincount(_numbered(groups, outcomes))).sum() - special.entr(np.bincount(groups)).sum())


def _best_cut(values: np.ndarray, groups: np.ndarray, outcomes: np.ndarray) -> tuple[float, float]:
    """The fall in entropy, and the place."""
    order = values.argsort()
    values, groups, outcomes = values[order], groups[order], outcomes[order]
    gains = (_splitting(groups) - _splitting(_numbered(groups, outcomes))).cumsum()[:-1]
    best = np.where(values[1:] > values[:-1], gains, -np.inf).argmax()
    return float(gains[best]), (float(values[best]) + float(values[best + 1])) / 2


def _splitting(labels: np.ndarray) -> np.ndarray:
    """How the sum of -n log n over both sides' counts changes, as each row in turn crosses to the lower side."""
    totals = np.bincount(labels)
    order = labels.argsort(kind="stable")
    below = np.empty(len(labels))
    below[order] = np.arange(len(labels)) - (totals.cumsum() - totals)[labels[order]]
    above = totals[labels] - below
    return special.entr(below + 1) - special.entr(below) + special.entr(above - 1) - special.entr(above)
