"""Which of many held normals bear on failure.

A simulator's reset makes dozens of draws, of which few count. Fitted to the others, a tilt learns the elites' noise,
and a network that sees them learns to tell one elite from another.
"""

import numpy as np
from scipy import special

SHARES_TRIED = np.linspace(0.05, 0.95, 10)[:, None, None]
VARIANCES_TRIED = np.geomspace(3.0, 1_000.0, 12)[:, None]  # a smaller one cannot be told from chance


def chances_of_mattering(normals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column of the elites' (episodes, normals), by empirical Bayes.

    An idle normal's mean and mean square, over their standard errors, are standard normals. Those of one that matters
    have a larger variance: the mean for a one-sided failure, and the mean square for a symmetric one.
    """
    size = 1 / (weights @ weights)
    chi_squares = size * ((weights @ normals) ** 2 + (weights @ normals**2 - 1) ** 2 / 2)
    log_odds = special.logit(SHARES_TRIED) + chi_squares / 2 * (1 - 1 / VARIANCES_TRIED) - np.log(VARIANCES_TRIED)
    log_likelihoods = (np.log1p(-SHARES_TRIED) + np.logaddexp(0, log_odds)).sum(axis=-1)
    return special.expit(log_odds[np.unravel_index(log_likelihoods.argmax(), log_likelihoods.shape)])
