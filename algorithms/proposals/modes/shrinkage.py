"""Many noisy estimates of one kind, each improved by what the others say."""

import numpy as np

N_SPOTS = 48  # of the prior, once where the values are dense and once over their whole range
N_ITERATIONS = 60  # of expectation maximisation; stopping early keeps the prior smooth


def denoised(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each value's posterior mean, under the prior that makes them all likeliest (empirical Bayes).

    Values that differ by no more than their errors come out equal, as those of coordinates that play no part do.
    """
    spots = np.append(np.quantile(values, np.linspace(0, 1, N_SPOTS)), np.linspace(values.min(), values.max(), N_SPOTS))
    misfits = 0.5 * ((values[..., None] - spots) / errors[..., None]).reshape(-1, len(spots)) ** 2
    likelihoods = np.exp(np.maximum(misfits.min(axis=1, keepdims=True) - misfits, -60))
    prior = np.ones(len(spots))
    for _ in range(N_ITERATIONS):
        prior *= likelihoods.T @ (1 / (likelihoods @ prior))
    return (likelihoods @ (prior * spots) / (likelihoods @ prior)).reshape(values.shape)
