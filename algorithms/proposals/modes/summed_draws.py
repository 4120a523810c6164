"""An episode's normals, summed over the steps that led to its score."""

from typing import NamedTuple

import numpy as np
from scipy import signal

from algorithms.run.episodes import STEP_COLUMN
from algorithms.training.buffers import Rollouts

N_SPANS = 24  # of the time before a peak; short ones near it, and longer ones further back


class SummedDraws(NamedTuple):
    vectors: np.ndarray  # (episodes, normals); standard normal where nothing shifted them
    peaks: np.ndarray  # the step that set each score


def score_column(data: Rollouts) -> int:
    """The column of the states that at an episode's last step says most of its score."""
    usable = np.isfinite(data.scores)
    last = _finite(data.states[(data.starts + data.lengths - 1)[usable]])
    if len(last) < 2:
        return data.states.shape[1] - 1
    scores = _finite(data.scores[usable])
    last, scores = last - last.mean(axis=0), scores - scores.mean()
    return int((scores @ last / (np.linalg.norm(last, axis=0) + 1e-300)).argmax())


def summed_draws(data: Rollouts, weights: np.ndarray, scales: np.ndarray, column: int) -> SummedDraws:
    """Counted back from the column's peak, the most unusual state or the end: whichever gives the longest sums."""
    sums = np.zeros((data.n_steps + 1, len(scales)))
    np.cumsum(data.draws[:, : len(scales)], axis=0, dtype=np.float64, out=sums[1:])
    anchors = [data.lengths - 1]
    if data.lengths.max() > 1:
        anchors += [_score_peaks(data, column), _peaks(data, _unusualness(data))]
    options = [_aligned(data, sums, scales, peaks, weights) for peaks in anchors]
    return max(options, key=lambda option: weights @ (option.vectors**2).sum(axis=1))


def _peaks(data: Rollouts, values: np.ndarray) -> np.ndarray:
    """The step after which the values are first at their highest."""
    values = np.where(data.states[:, STEP_COLUMN] > 0, values, -np.inf)  # no step led to the start
    highest = np.repeat(np.maximum.reduceat(values, data.starts), data.lengths)
    steps = np.where(values == highest, data.states[:, STEP_COLUMN], np.inf)
    first = np.minimum.reduceat(steps, data.starts).astype(np.intp)
    return np.where(first, first, data.lengths) - 1


def _score_peaks(data: Rollouts, column: int) -> np.ndarray:
    """Where the column is the score so far, it also shows if the last step raised the score."""
    values = _finite(data.states[:, column])
    peaks = _peaks(data, values)
    is_score = np.isclose(values[data.starts + np.minimum(peaks + 1, data.lengths - 1)], data.scores, 1e-5, 0.0)
    return np.where(is_score | (not is_score.any()), peaks, data.lengths - 1)


def _unusualness(data: Rollouts) -> np.ndarray:
    states = _finite(data.states)
    states -= states.mean(axis=0)
    states /= states.std(axis=0) + 1e-300
    return np.abs(states).max(axis=1)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.fmin(np.fmax(values, -1e30), 1e30)


def _aligned(
    data: Rollouts, sums: np.ndarray, scales: np.ndarray, peaks: np.ndarray, weights: np.ndarray
) -> SummedDraws:
    """The steps are weighed by the profile over time along which the draws vary most."""
    lags = np.unique(np.append(0, np.geomspace(1, peaks.max() + 1, N_SPANS).round())).astype(np.intp)
    edges = np.maximum(peaks[:, None] + 1 - lags, 0)
    widths = -np.diff(edges, axis=1)
    spans = -np.diff(sums[data.starts[:, None] + edges], axis=1) / np.sqrt(np.diff(lags))[:, None]
    filled = widths / np.diff(lags)
    weighted = (spans * np.sqrt(weights)[:, None, None]).swapaxes(0, 1).reshape(len(lags) - 1, -1)
    profile = np.linalg.eigh(weighted @ weighted.T - np.diag(weights @ filled) * spans.shape[2])[1][:, -1]
    # Its sign is arbitrary, and must not change from one batch to the next.
    profile *= np.sign(profile[np.argmax(np.abs(profile) > 0.5 * np.abs(profile).max())])
    lengths = np.sqrt(filled @ profile**2)
    return SummedDraws(profile @ spans / scales / np.maximum(lengths, 1e-6)[:, None], peaks)


def remembered(data: Rollouts, scales: np.ndarray, memory: float) -> np.ndarray:
    """Before each step, the earlier normals summed as they fade over `memory` steps: (steps, normals)."""
    kept = 1 - 1 / memory
    faded = signal.lfilter([0.0, np.sqrt(1 - kept**2)], [1.0, -kept], data.draws[:, : len(scales)] / scales, axis=0)
    carried_over = np.repeat(faded[data.starts], data.lengths, axis=0)
    return faded - carried_over * kept ** data.states[:, STEP_COLUMN, None]
