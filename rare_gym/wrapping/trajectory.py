"""A whole episode, as a score function gets it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rare_gym.common.interface import is_tensor, unmasked, without_tensor


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Observations and actions are arrays with a row for each step, or lists if they are dicts or tuples.

    :ivar observations: the true ones, the first included, so there is one more of them than of the rest.
    :ivar actions: the controls as the environment got them.
    :ivar rewards: the environment's own.
    :ivar infos: each step's.
    :ivar terminated: whether the environment itself ended the episode, and no limit on its steps.
    """

    observations: Any
    actions: Any
    rewards: np.ndarray
    infos: list[dict[str, Any]]
    terminated: bool


def stacked(values: list[Any]) -> Any:
    if all(isinstance(value, np.ndarray | np.generic | float | int | list) or is_tensor(value) for value in values):
        arrays = [np.asarray(unmasked(without_tensor(value))) for value in values]
        if len({array.shape for array in arrays}) == 1:
            return np.array(arrays)
    return list(values)
