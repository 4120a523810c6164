"""Which signals' past the networks see, where a problem is scored by its whole trajectory.

The wrapper summarises every signal, since it cannot read the requirement. Dozens of idle inputs would be memorised, so
those that do not explain the scores are faded out. This only guides a proposal, and a wrong choice is no bias.
"""

import numpy as np
import torch as th
from scipy import stats

from algorithms.run.episodes import N_EXTRA_COLUMNS, Episodes
from algorithms.training.standardizer import Standardizer

PAST_GAIN = 0.35  # on a signal's summary, whose figures are so alike that they act as one large input
LEAST_EXPLAINED = 0.08  # of the scores' ranks, for a further signal's past to be shown
RELEVANCE_STEP = 0.2  # towards one batch's verdict, so that the networks can follow


def select_features(standardizer: Standardizer, columns: np.ndarray, episodes: Episodes) -> None:
    """`columns` has a row for each signal: where its summary lies, counted from the observation's end."""
    wanted = PAST_GAIN * telling_signals(episodes.final_observations[:, columns], episodes.scores)
    places = th.from_numpy(columns - N_EXTRA_COLUMNS)
    change = th.from_numpy(wanted[:, None]).to(standardizer.relevance) - standardizer.relevance[places]
    standardizer.relevance[places] += change * (RELEVANCE_STEP if standardizer.count else 1.0)


def telling_signals(summaries: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """By forward selection on ranks, from (episodes, signals, figures). With too little to go by, all of them."""
    n_episodes, n_signals, n_figures = summaries.shape
    ranks, left = (stats.rankdata(np.nan_to_num(part), axis=0) - (n_episodes + 1) / 2 for part in (summaries, scores))
    if not left.any() or n_episodes <= 2 * n_figures:
        return np.ones(n_signals, dtype=bool)
    total = left @ left
    inverses = np.linalg.pinv(ranks.swapaxes(0, 1))
    chosen = np.zeros(n_signals, dtype=bool)
    while not chosen.all():
        fits = np.einsum("esf,sf->se", ranks, inverses @ left)
        explained = np.where(chosen, -np.inf, (fits**2).sum(axis=1) - left @ left * n_figures / n_episodes)
        best = explained.argmax()
        if chosen.any() and explained[best] < LEAST_EXPLAINED * total:
            break
        chosen[best] = True
        left = left - fits[best]
    return chosen
