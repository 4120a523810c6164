"""What a family of proposals and its samplers must do. The loop and the mixture know nothing else of them."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from torch import nn

from algorithms.estimation.doubts import Doubt
from algorithms.estimation.record import Findings
from algorithms.proposals.mixture import Mixture
from algorithms.proposals.plan import WeighedBatch
from algorithms.training.buffers import Rollouts
from algorithms.training.optimiser import Lesson, Update
from algorithms.training.orders import Stage


class Family(nn.Module, ABC):
    """One kind of proposal. It is a part of the policy, so its parameters, buffers and optimisers are saved.

    The `policy` that its methods get is a `TiltedPolicy`. None of them sees the run that estimates.
    """

    name: ClassVar[str]  # of the policy's attribute, and so in saved files

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__()

    @classmethod
    def suits(cls, policy: Any) -> bool:
        """Whether it has anything to offer for the problem that `policy.form` describes."""
        return True

    @classmethod
    def doubts_if_off(cls, lesson: Lesson) -> tuple[Doubt, ...]:
        """Where the problem needs it, but the settings or an older file leave the policy without it."""
        return ()

    @property
    def needs_every_batch(self) -> bool:
        """Then no update is skipped."""
        return False

    @abstractmethod
    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        """The mixture of the families before it, with its own samplers as they are now."""

    def covered(self, data: Rollouts, level: float) -> np.ndarray:
        """The indices of the elites that it draws so well that no other family need learn them."""
        return np.empty(0, dtype=np.intp)

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> Findings | None:
        """Learn from a batch without gradients, even before there are elites. Findings become the run's warnings."""
        return None

    def fit(self, update: Update) -> None:
        """Take gradient steps on the elites."""

    def review(self, update: Update) -> Findings | None:
        """What it has to tell the user once a call of `learn` has ended."""
        return None
