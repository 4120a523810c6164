"""What a user's environment must return, read in one place."""

import copy
import inspect
from collections import deque
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from rare_gym.common.attributes import layers

NUMBERS = (float, int, np.number, np.bool_)
REALS = (float, int, np.floating, np.integer, np.bool_)
OLD_GYM = (
    "The environment has the old Gym interface: {}. Gymnasium's reset(*, seed, options) returns (obs, info), and "
    "its step returns (obs, reward, terminated, truncated, info). Port it, or wrap it in "
    "shimmy.GymV21CompatibilityV0(env=env) (GymV26CompatibilityV0 for Gym 0.26), from `pip install shimmy`."
)


class ProblemError(ValueError):
    """A mistake in how the problem is put together. It is never taken for a crash of the simulator."""


def refuse_old_gym(env: Any) -> None:
    """As far as can be told without running it. Anything that is no environment at all passes."""
    if not isinstance(env, gym.Env):
        if not isinstance(env, type) and hasattr(env, "reset") and hasattr(env, "step"):
            raise TypeError(OLD_GYM.format(f"{type(env).__name__} is no gymnasium.Env"))
        return
    # An inner layer may be old, where a wrapper of the user's translates; Gymnasium's own only pass the seed on.
    own = next((layer for layer in layers(env) if not _passes_reset_on(layer)), env)
    try:
        inspect.signature(own.reset).bind(seed=0)
    except TypeError:
        raise TypeError(OLD_GYM.format(f"{type(own).__name__}.reset takes no seed")) from None
    except ValueError:  # compiled code has no signature
        pass


def _passes_reset_on(layer: Any) -> bool:
    return isinstance(layer, gym.Wrapper) and getattr(layer.reset, "__module__", "").startswith("gymnasium.")


def checked_reset(env: Any, **keywords: Any) -> tuple[Any, Any]:
    result = env.reset(**keywords)
    if not (isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping | None)):
        raise ProblemError(OLD_GYM.format("its reset returns no (obs, info) pair"))
    return result[0], result[1]


def checked_step(env: Any, action: Any) -> tuple[Any, Any, Any, Any, Any]:
    try:
        observation, reward, terminated, truncated, info = env.step(action)
    except ValueError as error:
        # By its text, since a wrapper further in may be the first to unpack.
        if "(expected 5, got 4)" in str(error):
            raise ProblemError(OLD_GYM.format("its step returns four values")) from error
        raise
    return observation, reward, terminated, truncated, info


def as_number(value: Any, name: str) -> float:
    """A float from a number, or from an array or tensor that holds one."""
    if isinstance(value, REALS):
        return float(value)
    try:
        value = unmasked(value)
        return float(value.item() if hasattr(value, "item") else np.asarray(value).item())
    except (TypeError, ValueError, RuntimeError):
        raise ProblemError(f"The {name} must be one number, got {value!r}.") from None


def unmasked(values: Any) -> Any:
    """With NaN for what is masked. NumPy's conversions would drop the mask, and show whatever lies under it."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf" and np.ma.is_masked(values):
        return np.ma.filled(values.astype(np.float64), np.nan)
    if isinstance(values, list | tuple) and any(isinstance(part, np.ma.MaskedArray) for part in values):
        return list(map(unmasked, values))
    return values


def copied(value: Any) -> Any:
    """An observation or a control that shares no array with `value`, so that user code may write into either."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, NUMBERS):
        return value
    if isinstance(value, dict):
        duplicate = value.copy()
        duplicate.update((key, copied(part)) for key, part in value.items())
        return duplicate
    if type(value) in (list, tuple):
        return type(value)(map(copied, value))
    if isinstance(value, tuple) and hasattr(value, "_make"):
        return value._make(map(copied, value))
    if isinstance(value, deque):
        return deque(map(copied, value), value.maxlen)
    if isinstance(value, list | set | bytearray):
        return copy.copy(value)
    return value.clone() if is_tensor(value) else value


def is_tensor(value: Any) -> bool:
    return hasattr(value, "detach")


def without_tensor(value: Any) -> Any:
    return value.detach().cpu().numpy() if is_tensor(value) else value
