"""What a step gave, kept as it was until the episode is scored, whatever the environment does to its objects."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from rare_gym.common.attributes import layers
from rare_gym.common.interface import NUMBERS, copied, is_tensor
from rare_gym.wrapping.snapshots import same_content


def kept(value: Any, env: gym.Env) -> Any:
    """A deep copy, as far as one can be made, and never of the environment itself."""
    if isinstance(value, (*NUMBERS, str)) or is_tensor(value) or (type(value) is np.ndarray and value.dtype != object):
        return copied(value)
    with suppress(Exception):
        return copy.deepcopy(value, {id(layer): layer for layer in layers(env)})
    if isinstance(value, Mapping):
        return {key: kept(part, env) for key, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(kept(part, env) for part in value)
    with suppress(Exception):
        shallow = copy.copy(value)
        vars(shallow).update({name: copied(part) for name, part in vars(value).items()})
        return shallow
    return copied(value)


class KeptInfo:
    def __init__(self, info: Any, env: gym.Env) -> None:
        self._originals = dict(info or {})
        self._copies = {key: kept(value, env) for key, value in self._originals.items()}

    def restored(self) -> dict[str, Any]:
        """An object that equals only itself, as a marker does, stays itself unless it has changed."""
        return {
            key: original if _is_unchanged_marker(original, self._copies[key]) else self._copies[key]
            for key, original in self._originals.items()
        }


def _is_unchanged_marker(original: Any, duplicate: Any) -> bool:
    if original is duplicate or type(original).__eq__ is not object.__eq__:
        return False
    with suppress(Exception):
        (_, arguments, now), (_, earlier_arguments, then) = (one.__reduce_ex__(4)[:3] for one in (original, duplicate))
        now, then = now or {}, then or {}
        same_names = arguments == earlier_arguments and now.keys() == then.keys()
        return same_names and all(same_content(now[name], then[name]) for name in now)
    return False
