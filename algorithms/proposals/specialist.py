"""A second form of proposal, which assumes more than the network and so learns from fewer episodes."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.tilt.density import TiltForm
from algorithms.run.episodes import Episodes, MemberDraw
from algorithms.training.standardizer import FrozenStandardizer


class FrozenSpecialist(Protocol):
    def begin(self, offsets: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        """How to draw in one wave. `offsets` has a row of standard normals for each episode."""

    def log_ratios(self, episodes: Episodes) -> np.ndarray:
        """log q - log p of each step, given the episode's earlier steps."""


class Specialist(nn.Module, ABC):
    """It shares the batch with the network, by how well each would have drawn elites that it had not seen.

    :ivar fitted: arrays whose sizes change as it learns. They are saved with the parameters.
    """

    share: th.Tensor

    def __init__(self, form: TiltForm) -> None:
        super().__init__()
        self.form = form
        self.fitted: dict[str, np.ndarray] = {}
        self.register_buffer("share", th.tensor(0.5, dtype=th.float64))

    @abstractmethod
    def frozen(self, standardize: FrozenStandardizer, scramble_rate: float) -> list[FrozenSpecialist]:
        """Nothing while it has nothing to offer; else the proposal, and perhaps an explorer after it."""

    def get_extra_state(self) -> dict[str, th.Tensor]:
        return {name: th.tensor(array) for name, array in self.fitted.items()}

    def set_extra_state(self, state: Any) -> None:
        self.fitted = {name: tensor.cpu().numpy().copy() for name, tensor in state.items()}
