"""Observations into a controller's batch, and its answer into controls."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from rare_gym.common.interface import ProblemError, without_tensor


def stack(observations: Sequence[Any]) -> Any:
    """A Dict or a Tuple becomes one of stacks."""
    first = observations[0]
    if isinstance(first, dict):
        return {key: stack([one[key] for one in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(stack, zip(*observations, strict=True)))
    return np.array(observations)


def controls_in(answer: Any, n_rows: int, space: spaces.Space) -> list[Any]:
    if type(answer) is tuple and len(answer) == 2 and answer[1] is None:  # SB3's pair of actions and state
        answer = answer[0]
    rows = np.array(without_tensor(answer))
    shape = space.shape or ()
    discrete = isinstance(space, spaces.Discrete)
    fits = rows.shape[:1] == (n_rows,) and rows.size == n_rows * math.prod(shape) and rows.dtype.kind in "biuf"
    if not fits or (discrete and rows.dtype.kind == "f" and (rows % 1 != 0).any()):
        raise ProblemError(
            f"The controller got {n_rows} stacked observations, and must return an action of {space} for each, with "
            f"shape {(n_rows, *shape)}; it returned {answer!r}. If it takes one observation at a time, leave out "
            "vectorized=True."
        )
    return rows.reshape(n_rows).astype(int).tolist() if discrete else list(rows.reshape(n_rows, *shape))
