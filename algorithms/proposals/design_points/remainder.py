"""The failures that no design point covers. The points' even weights must not vouch for these."""

import numpy as np
import torch as th
from torch import nn

from algorithms.estimation.doubts import OVERRULING_GROWTH, Doubt

LEAST_SIZE = 20.0  # effective failures; with fewer their probability may be several times too low
HARMLESS_SHARE = 0.02  # of the estimate
MEMORY = 0.95  # for each batch
STARVED = (
    "One way to fail is drawn well, but the others rest on a few heavy episodes, so the estimate may be too low by "
    "more than its interval says. Run more episodes."
)


class Remainder(nn.Module):
    """:ivar masses: sums of the weights of all failures, and of those not covered. The climb's are among them.

    :ivar moments: sums of the weights of those not covered, and of their squares, in the mixture's own batches.
    :ivar n_covering: the most points that have covered failures. With one more, what remains is another thing.
    """

    masses: th.Tensor
    moments: th.Tensor
    n_covering: th.Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("masses", th.zeros(2, dtype=th.float64))
        self.register_buffer("moments", th.zeros(2, dtype=th.float64))
        self.register_buffer("n_covering", th.tensor(0))

    def take(self, weights: np.ndarray, is_left: np.ndarray, n_covering: int, is_drawn: bool) -> None:
        """The failures of a batch that was drawn for the threshold, or of a stage of the climb."""
        memory = MEMORY if n_covering <= self.n_covering else 0.0
        self.n_covering.clamp_(min=n_covering)
        left = weights[is_left]
        self.masses.copy_(memory * self.masses + self.masses.new_tensor([weights.sum(), left.sum()]))
        self.moments *= self.moments.new_tensor([memory, memory**2])
        self.moments += is_drawn * self.moments.new_tensor([left.sum(), left @ left])

    def doubt(self, n_episodes: int) -> Doubt:
        """One that stands only while they are starved."""
        (whole, left), (total, squares) = self.masses.tolist(), self.moments.tolist()
        is_starved = left > HARMLESS_SHARE * whole and total**2 <= LEAST_SIZE * squares
        return Doubt(STARVED, until_episodes=OVERRULING_GROWTH * n_episodes * is_starved)
