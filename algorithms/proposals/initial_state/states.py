"""Episodes' first states, and the network that reads them."""

from typing import Any, NamedTuple

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.networks import Ensemble
from algorithms.training.buffers import Rollouts

WIDTH = 32  # the networks see one state an episode
N_ROWS = 256  # in a gradient step; more cost time, and gain nothing


def small_network(n_inputs: int, n_outputs: int, generator: th.Generator) -> Ensemble:
    return Ensemble(1, [n_inputs, WIDTH, WIDTH, n_outputs], nn.SiLU, generator, zero=True)


class InitialStates(NamedTuple):
    """A row for each episode."""

    states: np.ndarray  # the first, without the held values or any memory
    held: np.ndarray  # their draws

    @classmethod
    def of(cls, data: Rollouts, policy: Any) -> "InitialStates":
        first = data.states[data.starts]
        return cls(first[:, -policy.n_initial_inputs :], first[:, : policy.form.n_held_inputs])

    @property
    def starts_differ(self) -> bool:
        return bool((np.nan_to_num(self.states) != np.nan_to_num(self.states[0])).any())
