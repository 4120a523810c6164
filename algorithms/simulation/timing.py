"""The step at which each episode failed, read from its states."""

import numpy as np

from algorithms.run.episodes import Episodes, score_column

NO_STEP = (
    "The problem has no step of failure: with {}, only the whole episode fails or not. For a curve or a rate, give "
    'AdversarialWrapper a risk with reduce="max".'
)
WITHOUT_A_STEP = {"sum": NO_STEP.format('reduce="sum"'), "score": NO_STEP.format("score=")}
CHANGED = (
    "The step of failure cannot be told, since a wrapper outside AdversarialWrapper changes its observations or its "
    "rewards. Put that wrapper inside, or leave it out."
)
INFINITE = (
    "The step of failure cannot be told, since the score jumps from zero to infinity. Give it a finite value there."
)


def ends_of(episodes: Episodes, threshold: float, reduction: str | None) -> np.ndarray | str:
    """The step from which each failure's score so far stays above the threshold, and each safe episode's length.

    Or why they cannot be told. `reduction` is the wrapper's; the score of a plain problem is its return.
    """
    if reduction in WITHOUT_A_STEP:
        return WITHOUT_A_STEP[reduction]
    ends = episodes.lengths.astype(np.int32)
    if reduction == "last" or (reduction is None and threshold < 0):  # a return of 0 is then above it, and no failure
        return ends
    finite = np.isfinite(episodes.scores)
    if reduction and not np.allclose(episodes.final_observations[finite, -1], episodes.scores[finite], 1e-6, 0):
        return CHANGED
    failed, starts = episodes.scores > threshold, episodes.starts
    steps = np.arange(episodes.n_steps) - np.repeat(starts, ends)
    so_far = episodes.states[:, score_column(reduction)]
    above = so_far > threshold
    if (is_infinite := failed & ~finite & ~episodes.undecided).any():  # which shows as zero
        has_risen = np.logical_or.reduceat((so_far > 0) & (steps > 0), starts)
        if threshold >= 0 and (is_infinite & (ends > 1) & (so_far[starts + ends - 1] == 0) & ~has_risen).any():
            return INFINITE
        above |= (so_far == 0) & np.repeat(is_infinite, ends)
    ends[failed] = np.maximum.reduceat(steps * ~above, starts)[failed] + 1
    return ends
