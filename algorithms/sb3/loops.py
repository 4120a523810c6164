"""What one call of `learn` repeats until its budget is spent."""

from typing import Any, Protocol

from algorithms.run.episodes import Episodes
from algorithms.training.budget import Budget


class Loop(Protocol):
    is_mid_round: bool  # whether to stop now would leave paid episodes unused

    def turn(self) -> Episodes | None:
        """The real episodes that it took, if any. Callbacks and checkpoints come between two turns."""

    def finish(self) -> None:
        """After the last turn and the closing probes, unless an error has ended the call."""

    def close(self) -> None: ...


class PlainLoop:
    """A turn is a batch."""

    is_mid_round = False

    def __init__(self, model: Any, budget: Budget) -> None:
        self._model = model
        self._budget = budget

    def turn(self) -> Episodes:
        return self._model._iterate(self._budget)

    def finish(self) -> None:
        self._model._review()

    def close(self) -> None:
        return None
