"""A function of uncertain inputs, as a problem of one step."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from rare_gym.common.interface import ProblemError, unmasked, without_tensor
from rare_gym.common.labels import Account, checked_names
from rare_gym.common.validation import one_of
from rare_gym.envs.batchable import BatchableEnv
from rare_gym.nominal.fixed import FixedNominal, own_shape
from rare_gym.nominal.words import called, in_words, parts_in_words


class LimitState(BatchableEnv):
    """Fails where `g(x) < 0`. The action is x, and the score is -g(x).

    :param g: takes a one-dimensional array of the inputs, and returns a number that falls as failure comes nearer.
    :param nominal: a list with a `scipy.stats` distribution for each input, a `multivariate_normal` or a `Correlated`.
    :param vectorized: `g` takes a matrix with a row for each episode, and returns a number for each row.
    :param names: of the inputs, for sensitivities and the report.
    """

    failure_threshold = 0.0

    def __init__(
        self,
        g: Callable[[np.ndarray], Any],
        nominal: Any,
        vectorized: bool = False,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function of the inputs that is below 0 at a failure, got {g!r}.")
        one_of("vectorized", vectorized, (False, True))
        n_inputs = math.prod(own_shape(nominal))
        self.g = g
        self.vectorized = vectorized
        self.nominal = nominal
        self.action_space = spaces.Box(-np.inf, np.inf, (n_inputs,), np.float64)
        self.observation_space = spaces.Box(-np.inf, np.inf, (n_inputs,), np.float64)
        FixedNominal(nominal, self.action_space)  # a mistake is best reported where it was made
        names = [f"x[{index}]" for index in range(n_inputs)] if names is None else names
        self.disturbance_names = self.observation_names = checked_names("names", names, n_inputs)
        sources = parts_in_words(nominal, self.disturbance_names)
        self.problem_account = Account(f"minus the limit-state function{called(g)}", sources, in_words(nominal))

    def start(self, seeds: np.ndarray) -> np.ndarray:
        return np.zeros((len(seeds), len(self.disturbance_names)))

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        inputs = actions.astype(np.float64)
        if self.vectorized:
            return actions, -_margins(self.g(inputs), inputs), True
        return actions, -np.concatenate([_margins(self.g(row), row) for row in inputs]), True


def _margins(result: Any, inputs: np.ndarray) -> np.ndarray:
    try:
        values = np.asarray(unmasked(without_tensor(result)))
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "iuf":
        raise ProblemError(
            f"g must return a number that is below 0 at a failure, such as resistance minus load; got {result!r}."
        )
    if inputs.ndim == 1 and values.size != 1:
        raise ProblemError(
            f"g must return one number, but gave the shape {values.shape}. If any of several margins is a failure, "
            "return the least. If g takes a batch, pass vectorized=True."
        )
    if inputs.ndim == 2 and values.shape not in ((len(inputs),), (len(inputs), 1)):
        raise ProblemError(
            f"With vectorized=True, g must return one number for each row, but for inputs of the shape {inputs.shape} "
            f"it gave the shape {values.shape}. The first input is x[:, 0]."
        )
    return values.astype(np.float64).ravel()
