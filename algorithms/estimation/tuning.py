"""The numbers that say which of a run's episodes count. They are saved with it, so that its estimate never moves."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any


@dataclass(frozen=True)
class Tuning:
    settling_share: float = 0.1  # of the episodes since the level arrived; the proposal is still moving in these
    least_settling_share: float = 0.05  # after a short climb, since a proposal that climbs easily settles soon
    settling_climbs: float = 0.4  # between the two: settling takes this share of what the climb took
    settling_episodes: int = 500  # or this many, since a climb is also short where the score gives no hint

    @classmethod
    def from_saved(cls, saved: dict[str, Any]) -> "Tuning":
        """One that is missing has its default. Older files also hold numbers of the training, which are not read."""
        values = {field.name: saved.get(field.name, field.default) for field in fields(cls)}
        for name, value in values.items():
            if not (isinstance(value, Real) and math.isfinite(value)):
                raise ValueError(f"{name} is not a number")
        return cls(**values)
