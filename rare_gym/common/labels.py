"""What a problem tells a reader about itself."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np


class Account(NamedTuple):
    """In words: the score, each source of randomness by name, and the whole nominal that these make up."""

    score: str
    sources: tuple[tuple[str, str], ...]
    nominal: str


def are_names(candidate: Any) -> bool:
    listed = isinstance(candidate, Collection) and not isinstance(candidate, str)
    return listed and all(isinstance(name, str) for name in candidate)


def checked_names(argument: str, names: Any, size: int) -> tuple[str, ...]:
    if not are_names(names) or len(names) != size:
        raise ValueError(f"{argument} must be a list of {size} strings, one for each coordinate; got {names!r}.")
    return tuple(map(str, names))


def indexed(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each coordinate of a value. A lone one needs no index."""
    places = list(np.ndindex(shape))
    return [name] if len(places) == 1 else [f"{name}[{', '.join(map(str, place))}]" for place in places]


def told_apart(names: Sequence[str]) -> list[str]:
    """Those that repeat are numbered."""
    totals = Counter(names)
    return [f"{name} {names[: i + 1].count(name)}" if totals[name] > 1 else name for i, name in enumerate(names)]


def names_given(given: Any, plain_name: str, size: int) -> tuple[str, ...]:
    """From an environment's attribute, which may be absent, or mean something else there."""
    return tuple(map(str, given if are_names(given) and len(given) == size else indexed(plain_name, (size,))))
