"""Functions, SB3 models and stateful objects behind one controller interface."""

import copy
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from gymnasium import spaces

from rare_gym.nominal.sb3_policy import frozen_normalizer, is_sb3_policy, model_normalizer

T = TypeVar("T")
_owners: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def unshared(stateful: T, owner: Any) -> T:
    """The object itself for its first owner, and a copy for any other.

    Environments run side by side, so two that shared a controller's memory would corrupt each other's episodes.
    """
    if _owners.setdefault(id(stateful), owner) is owner:
        return stateful
    try:
        return copy.deepcopy(stateful)
    except Exception as error:
        raise ValueError(
            f"This {type(stateful).__name__} already belongs to another environment and cannot be copied ({error}). "
            "Create a new one inside the function that makes the environment."
        ) from error


class Controller:
    def __init__(self, controller: Any, action_space: spaces.Space, vec_normalize: Any = None) -> None:
        if is_sb3_policy(getattr(controller, "__self__", None)):
            controller = controller.__self__  # model.predict, which returns a pair
        self._model = controller if is_sb3_policy(controller) else None
        self._discrete = isinstance(action_space, spaces.Discrete)
        self._normalize = frozen_normalizer(vec_normalize) or model_normalizer(controller)
        self._memory: Any = None
        self._given = controller  # alive for as long as its id is claimed
        self._stateful = None
        if self._model is not None:
            # The policy alone: a model drags its training environment into every copy and pickle.
            self._model = self._given = getattr(controller, "policy", controller)
            return
        holder = getattr(controller, "__self__", controller)
        if hasattr(holder, "reset"):
            self._stateful = unshared(holder, self)
            controller = self._stateful if holder is controller else getattr(self._stateful, controller.__name__)
        act = controller if callable(controller) else getattr(controller, "act", getattr(controller, "predict", None))
        if act is None:
            raise TypeError(
                "controller must be a function of the observation, an SB3 model, or an object with __call__(obs) "
                f"or act(obs), and reset() if it keeps state; got {controller!r}."
            )
        self._act: Callable[[Any], Any] = act

    def reset(self) -> None:
        self._memory = None
        if self._stateful is not None:
            self._stateful.reset()

    def __call__(self, observation: Any) -> Any:
        if self._normalize is not None:
            observation = self._normalize(observation)
        if self._model is None:
            return self._act(observation)
        action, self._memory = self._model.predict(observation, state=self._memory, deterministic=True)
        return int(action) if self._discrete else action
