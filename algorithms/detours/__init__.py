"""Episodes that are paid for, but never count: the climb's, the look at luck's, and a design point's."""

from typing import Any

from algorithms.detours.climb import climb_a_stage
from algorithms.detours.luck import look_at_luck
from algorithms.run.episodes import Episodes
from algorithms.training.budget import Budget


def take_detour(model: Any, budget: Budget) -> Episodes | None:
    """The episodes that it took, if one is due."""
    if (episodes := look_at_luck(model, budget) or climb_a_stage(model, budget)) is not None:
        model._current_progress_remaining = 1 - budget.progress()
    return episodes
