"""Scores that pass the threshold only because a reward was rounded to float32."""

from dataclasses import replace

import numpy as np

from algorithms.run.episodes import RETURN_COLUMN, Episodes


def settle_ties(episodes: Episodes, threshold: float) -> Episodes:
    """A score of float32 rewards that equals the threshold in float32 becomes the threshold, and so is safe.

    float32(0.1) is above 0.1, so a reward capped at a threshold of 0.1 would otherwise fail whenever it is capped.
    """
    with np.errstate(over="ignore"):
        rounded = np.float32(threshold)
        tied = np.flatnonzero((episodes.scores > threshold) & (episodes.scores.astype(np.float32) == rounded))
    if not len(tied) or _meant(rounded, threshold) > threshold:
        return episodes
    scores = episodes.scores.copy()
    starts = episodes.starts
    for index in tied:
        returns = episodes.states[starts[index] : starts[index] + episodes.lengths[index], RETURN_COLUMN]
        rewards = np.diff(returns, append=scores[index])
        if (rewards == rewards.astype(np.float32)).all():
            scores[index] = threshold
    return replace(episodes, scores=scores)


def _meant(rounded: np.float32, threshold: float) -> float:
    """The number that a float32 stands for. A round one stands for itself: a threshold of 5 - 1e-9 lets 5 fail."""
    short, exact = (float(f"{float(rounded):.{digits}g}") for digits in (6, 12))
    if np.float32(short) == rounded:
        return short
    return exact if exact == float(rounded) else threshold
