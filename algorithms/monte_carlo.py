"""Plain Monte Carlo."""

from typing import Any, ClassVar

from algorithms.base import RareEventAlgorithm
from algorithms.settings import SAMPLING_OPTIONS

STEPS_PER_BATCH = 200_000


class MonteCarlo(RareEventAlgorithm):
    """Counts failures under the nominal. Its interval is the exact binomial one.

    The arguments are those of `algorithms.base.RareEventAlgorithm`.
    """

    accepted_options = SAMPLING_OPTIONS
    default_options: ClassVar[dict[str, Any]] = {"policy_kwargs": {"net_arch": []}, "n_components": 1}
    adaptive = False

    def train(self) -> None:
        """Never called: the nominal is the proposal."""

    def _batch_size(self) -> int | None:
        """With nothing to learn between batches, a long run can take large ones."""
        if self.settings.episodes_per_batch or self.record.n_episodes < 10_000:
            return self.settings.episodes_per_batch
        return max(500, min(self.record.n_episodes // 10, int(STEPS_PER_BATCH / self.mean_length)))
