"""Keeps a rare side of the failures in training, such as overheating in a room that is mostly too cold.

By its weight alone it would get too few of a gradient step's episodes to be learned, and would fade from the proposal.
"""

import numpy as np

from algorithms.run.episodes import N_EXTRA_COLUMNS
from algorithms.training.buffers import Elites, Rollouts

EVEN_SHARE = 0.25  # a side with less is raised towards it
EVENING = 0.75  # how far, in logarithms; a new side's weights tell far too little of it
EPISODES_FOR_FULL_SHARE = 10  # fewer get less, since one stray episode would teach noise
MAX_COLUMNS = 64  # bounds the time


def with_rare_sides(elites: Elites, data: Rollouts, score_column: int) -> Elites:
    """Sides are told by a gap in some column of the states at which the elites reached their scores."""
    if len(elites.episodes) <= EPISODES_FOR_FULL_SHARE or data.states.shape[1] > MAX_COLUMNS:
        return elites
    peaks = data.states[_peak_rows(data, score_column)[elites.episodes], : min(score_column, -N_EXTRA_COLUMNS)]
    gains = np.ones(len(peaks))
    for values in np.ascontiguousarray(peaks.T):
        for side in _sides(values):
            share = max(elites.weights[side].sum(), np.finfo(float).tiny)
            trust = min(1.0, side.sum() / EPISODES_FOR_FULL_SHARE)
            gains[side] = np.maximum(gains[side], trust * (EVEN_SHARE / share) ** EVENING)
    if (gains == 1).all():
        return elites
    weights = elites.weights * gains
    return elites._replace(weights=weights / weights.sum())


def _peak_rows(data: Rollouts, score_column: int) -> np.ndarray:
    """Where the score so far only rises: each episode's first state with its final score, or else its last."""
    is_short = data.states[:, score_column] < np.repeat(data.scores, data.lengths)
    return data.starts + np.minimum(np.add.reduceat(is_short, data.starts, dtype=np.intp), data.lengths - 1)


def _sides(values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those of a gap of over half the range. None in a column of few values, such as a flag, which is all gaps."""
    least, most = float(values.min()), float(values.max())
    if not -np.inf < least < most < np.inf:
        return ()
    is_low = values < (least + most) / 2
    if values[~is_low].min(initial=most) - values[is_low].max(initial=least) <= (most - least) / 2:
        return ()
    return (is_low, ~is_low) if len(np.unique(values)) > EPISODES_FOR_FULL_SHARE else ()
