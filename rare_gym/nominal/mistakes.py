"""What users give in place of a distribution, and the call that they meant."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from rare_gym.nominal.families import is_constant

SAMPLES = (
    "If these are samples, make a distribution of them: scipy.stats.gaussian_kde(samples), or for just the values "
    "that were seen, values, counts = numpy.unique(samples, return_counts=True) and "
    "scipy.stats.rv_discrete(values=(values, counts / counts.sum()))."
)
NOTHING_RANDOM = (
    "The nominal holds only plain numbers, which are constants, so nothing in it is random. For noise of a given "
    f"deviation, give a distribution such as scipy.stats.norm(0, 0.1). {SAMPLES}"
)
BY_NAME = (
    "The distributions must come as a list, in the order of the coordinates, and not as a dict. Give "
    "list(inputs.values()), and the names apart: LimitState(g, list(inputs.values()), names=list(inputs)), or for a "
    "disturbance name=list(inputs). Your function gets the values as an array in that order."
)


def refusal_of(description: Any, others: list[Any]) -> ValueError:
    """`others` are its parts that are no distributions."""
    if isinstance(description, Mapping):
        return ValueError(BY_NAME)
    if others and all(map(is_constant, others)):
        return ValueError(NOTHING_RANDOM)
    has_samples = any(np.iterable(part) and not isinstance(part, str) for part in others)
    return ValueError(
        "The nominal of a Box must be a frozen scipy.stats distribution such as scipy.stats.norm(0, 0.1), a list with "
        "one (or a constant) for each coordinate, a multivariate_normal or a rare_gym.Correlated; got "
        f"{reprlib.repr(description)}." + f" {SAMPLES}" * has_samples
    )
