"""The numbers that a controller holds between steps. They only guide a proposal, so a wrong reading is no bias."""

import sys
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium as gym
import numpy as np

from rare_gym.common.interface import NUMBERS, without_tensor

MEMORY_SIZE = 12
MAX_DEPTH = 3  # of objects within objects
MAX_ENTRIES = 16  # of an object or a sequence: the newest, where it keeps a history
MAX_ARRAY = 512  # a larger one is taken for weights or a table
NO_MEMORIES = (type(None), type, FunctionType, MethodType, ModuleType, gym.Env, gym.Space)


def memory_of(holders: Iterable[Any]) -> np.ndarray:
    """Any numbers beyond its size are added to earlier ones, which does no harm where they are constants."""
    numbers: list[float] = []
    for holder in holders:
        with suppress(Exception):  # an odd object must not end an episode
            _gather(holder, numbers, MAX_DEPTH)
    numbers += [0.0] * (-len(numbers) % MEMORY_SIZE)
    rows = np.array(numbers, dtype=np.float64).reshape(-1, MEMORY_SIZE)
    return np.add.reduce(rows, where=np.isfinite(rows))


def _gather(value: Any, numbers: list[float], depth: int) -> None:
    if isinstance(value, complex | np.complexfloating):
        numbers += float(value.real), float(value.imag)
    elif isinstance(value, NUMBERS):
        numbers.append(_real(value))
    elif isinstance(value, np.ndarray):
        if value.size <= MAX_ARRAY and value.dtype.kind in "biuf":
            numbers += np.asarray(value).ravel().tolist()
        elif value.size <= MAX_ARRAY and value.dtype.kind == "c":
            numbers += [*value.real.ravel().tolist(), *value.imag.ravel().tolist()]
    elif isinstance(value, str):  # the name of a mode
        numbers.append(sum(map(ord, value[:MAX_ENTRIES])))
    elif depth and isinstance(value, list | tuple | deque | dict):
        for entry in islice(reversed(value.values() if isinstance(value, dict) else value), MAX_ENTRIES):
            _gather(entry, numbers, depth - 1)
    elif "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        if value.numel() <= MAX_ARRAY:
            _gather(without_tensor(value.double()), numbers, 0)
    elif depth and not isinstance(value, NO_MEMORIES):
        _gather(attributes_of(value), numbers, depth)


def _real(number: Any) -> float:
    return float(number) if not isinstance(number, int) or abs(number) < 2**1000 else 0.0


def attributes_of(holder: Any) -> dict[str, Any]:
    """Without running any property."""
    slots = getattr(type(holder), "__slots__", ())
    own = getattr(holder, "__dict__", {}) if type(holder).__dictoffset__ else {}
    return {name: getattr(holder, name, None) for name in slots if not name.startswith("__")} | dict(own)
