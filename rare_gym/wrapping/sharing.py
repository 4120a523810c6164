"""Keeps environments from sharing an object that has a state."""

import copy
import weakref
from typing import Any, TypeVar

from rare_gym.common.sb3 import is_a

T = TypeVar("T")
TRAINING_PARTS = ("env", "_vec_normalize_env", "rollout_buffer", "replay_buffer", "_logger")
_owners: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def unshared(stateful: T, owner: Any, is_taken: bool = False) -> T:
    """The object itself for its first owner, and a copy for any other.

    Environments run side by side, so two that shared a controller's memory would corrupt each other's episodes.
    """
    if not is_taken and _owners.setdefault(id(stateful), owner) is owner:
        return stateful
    try:
        return copy.deepcopy(without_training(stateful))
    except Exception as error:
        raise ValueError(
            f"This {type(stateful).__name__} already belongs to another environment and cannot be copied ({error}). "
            "Create a new one inside the function that makes the environment."
        ) from error


def without_training(holder: T) -> T:
    """An SB3 model drags its training environment and buffers into every copy and pickle."""
    if not is_a(holder, "BaseAlgorithm"):
        return holder
    light = copy.copy(holder)
    vars(light).update({name: None for name in TRAINING_PARTS if name in vars(light)})
    return light
