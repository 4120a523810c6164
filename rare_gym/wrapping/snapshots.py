"""What an object holds at one moment, to see what a call changes. It looks only so deep and so far."""

from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rare_gym.common.interface import NUMBERS, without_tensor

MAX_DEPTH = 5
MAX_ENTRIES = 64  # of a container
MAX_VALUES = 1_000
MAX_ARRAY = 10_000
PROPERTY = "\0"  # in a path, after the name of one


class Value(NamedTuple):
    holder: Any  # tells a value that was assigned anew from one left alone; None behind a property, which hides that
    content: Any

    def equals(self, other: "Value | None") -> bool:
        return other is not None and same_content(self.content, other.content)


Snapshot = dict[str, Value]  # by a path such as "model.mass[0]"


def same_content(first: Any, second: Any) -> bool:
    with suppress(TypeError, ValueError):
        return first is second or np.array_equal(first, second) or np.array_equal(first, second, equal_nan=True)
    return False


def snapshot(root: Any, named: Collection[str] = ()) -> Snapshot:
    """Of properties only the `named` ones are read: compiled simulators keep their parameters in properties."""
    found: Snapshot = {}
    visited = {}
    waiting = deque([("", root, 0)])
    while waiting and len(found) < MAX_VALUES:
        path, value, depth = waiting.popleft()
        with suppress(Exception):  # an odd object must not end an episode
            if (content := _content(value)) is not NotImplemented:
                found[path] = Value(None if PROPERTY in path else value, content)
            elif id(value) not in visited and depth < MAX_DEPTH:
                visited[id(value)] = value
                found[path] = Value(value, len(value) if isinstance(value, dict | list | deque | set) else None)
                waiting += [(path + step, part, depth + 1) for step, part in _parts(value, named)]
    return found


def readable(path: str) -> str:
    return path.replace(PROPERTY, "").partition(".")[2]


def changed_paths(before: Snapshot, after: Snapshot) -> list[str]:
    return [path for path, value in after.items() if not value.equals(before.get(path))]


def _content(value: Any) -> Any:
    if isinstance(value, (*NUMBERS, str, bytes, type(None))):
        return value
    if isinstance(value, np.random.Generator):
        return str(value.bit_generator.state)
    if isinstance(value, np.ndarray) or type(value).__name__ in ("Tensor", "Parameter"):
        array = without_tensor(value)
        return array.copy() if array.size <= MAX_ARRAY else None
    return None if isinstance(value, gym.Space) else NotImplemented


def _parts(value: Any, named: Collection[str]) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list | tuple | deque):
        entries = value.items() if isinstance(value, dict) else enumerate(value)
        yield from ((f"[{key!r}]", part) for key, part in islice(entries, MAX_ENTRIES))
    elif isinstance(value, FunctionType):
        yield from ((f".{name}", value.__globals__[name]) for name in names_in(value) if name in value.__globals__)
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        yield from ((f".{name}", cell.cell_contents) for name, cell in cells)
        yield ".defaults", (value.__defaults__, value.__kwdefaults__, vars(value))
    elif isinstance(value, MethodType):
        yield from ((".self", value.__self__), (".function", value.__func__))
    elif isinstance(value, partial):
        yield from ((".function", value.func), (".args", value.args), (".keywords", value.keywords))
    elif not isinstance(value, ModuleType):
        own = getattr(value, "__dict__", {})
        yield from ((f".{name}", part) for name, part in own.items() if not name.startswith("__"))
        if isinstance(call := getattr(type(value), "__call__", None), FunctionType):  # noqa: B004
            yield ".__call__", call
        for name in (*named, *getattr(type(value), "__slots__", ())):
            with suppress(Exception):
                if name not in own and not callable(part := getattr(value, name)):
                    yield f".{name}{PROPERTY}", part


def names_in(function: Any) -> list[str]:
    """The attributes and globals that its code names, also as strings."""
    return sorted(set(_names_in_code(function.__code__))) if hasattr(function, "__code__") else []


def names_reached_by(method: Any) -> list[str]:
    """Those in a method, and in the functions and other methods that it calls."""
    names = names_in(method)
    helpers = [getattr(type(getattr(method, "__self__", None)), name, None) for name in names]
    with suppress(Exception):
        helpers += [part for _, part in _parts(method.__func__, ())]
    return sorted({*names, *(name for one in helpers if isinstance(one, FunctionType) for name in names_in(one))})


def names_in_class_of(instance: Any) -> frozenset[str]:
    cls: Any = type(instance)
    return _names_in_class(cls)


@lru_cache(maxsize=256)
def _names_in_class(cls: type) -> frozenset[str]:
    members = (member for base in cls.__mro__ for member in vars(base).values())
    functions = (getattr(member, part, member) for member in members for part in ("fget", "fset", "__wrapped__"))
    return frozenset(
        name for function in functions if isinstance(function, FunctionType) for name in names_in(function)
    )


def _names_in_code(code: CodeType) -> Iterable[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in_code(constant)
        elif isinstance(constant, str) and constant.isidentifier():
            yield constant
