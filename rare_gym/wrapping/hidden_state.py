"""The numbers that a simulator holds but does not show, such as the wind, or the true state behind noisy readings.

A proposal that cannot see them steers blind. They only guide it, so a wrong choice costs variance and is no bias.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from rare_gym.common.interface import NUMBERS
from rare_gym.wrapping.memory import NO_MEMORIES, attributes_of

MAX_DEPTH = 5  # from the list of an environment's layers to a number
MAX_ENTRIES = 64  # of an array or a sequence; a larger one is taken for a map or a history
MAX_CANDIDATES, MAX_VISITED = 512, 5_000
MAX_HIDDEN = 8
LEAST_EXPLAINED = 0.2  # of what is left unexplained in something that follows
LEAST_F_STATISTIC = 40.0  # far beyond chance, even among all pairs
ROUNDING = 1e-8  # of a column's variance
CLOSED = (*NO_MEMORIES, np.random.Generator)  # a served one leads to our own books

Path = tuple[Any, ...]  # the keys and indices that lead to a number


class Transition(NamedTuple):
    shown: np.ndarray  # the observation before it, and its draws
    before: Sequence[float]  # the candidates
    after: Sequence[float]
    outcome: np.ndarray  # the observation and the risk after it


def paths_in(holders: list[Any]) -> list[Path]:
    """To the numbers that they hold, the nearest first."""
    return list(islice(_walk(holders), MAX_CANDIDATES))


def _walk(holders: list[Any]) -> Iterator[Path]:
    waiting: deque[tuple[Path, Any]] = deque(((index,), holder) for index, holder in enumerate(holders))
    for _ in range(MAX_VISITED):
        if not waiting:
            return
        path, value = waiting.popleft()
        if isinstance(value, NUMBERS):
            yield path
        elif len(path) < MAX_DEPTH and (len(path) == 1 or not isinstance(value, CLOSED)):
            with suppress(Exception):
                waiting.extend(((*path, key), _part(value, key)) for key in _keys(value))


def _keys(value: Any) -> Sequence[Any]:
    if isinstance(value, np.ndarray):
        return range(value.size if value.size <= MAX_ENTRIES else 0)
    if isinstance(value, list | tuple | deque):
        return range(len(value) if len(value) <= MAX_ENTRIES else 0)
    if isinstance(value, dict):
        return [key for key in value if isinstance(key, str | int)] if len(value) <= MAX_ENTRIES else []
    return list(attributes_of(value))


def _part(value: Any, key: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.item(key)
    return value[key] if isinstance(value, list | tuple | deque | dict) else getattr(value, key)


def read(holders: list[Any], paths: Sequence[Path]) -> list[float]:
    """Zero for one that is missing, or no finite number."""
    numbers = []
    for path in paths:
        try:
            value: Any = holders
            for key in path:
                value = _part(value, key)
            numbers.append(float(value))
        except Exception:  # an odd object must not end an episode
            numbers.append(0.0)
    return [number if abs(number) < 1e30 else 0.0 for number in numbers]


def telling(transitions: Sequence[Transition]) -> list[int]:
    """The candidates that say more of the next step than all that is shown, by forward selection on a linear fit.

    What is chosen has to be foreseen in its turn, so a speed follows its position.
    """
    if not transitions:
        return []
    shown, before, after, outcomes = (_standardized(np.array(part)) for part in zip(*transitions, strict=True))
    basis, sizes, _ = np.linalg.svd(shown, full_matrices=False)
    basis = basis[:, sizes**2 > ROUNDING]
    columns = np.hstack([before, after, outcomes])
    columns -= basis @ (basis.T @ columns)
    n_candidates = before.shape[1]
    targets = list(range(2 * n_candidates, columns.shape[1]))
    chosen: list[int] = []
    while n_candidates and len(chosen) < MAX_HIDDEN:
        left = (columns**2).sum(axis=0)
        units = columns / np.sqrt(np.where(left > ROUNDING, left, np.inf))
        explained = ((units[:, :n_candidates].T @ units[:, targets]) ** 2).max(axis=1)
        best = int(explained.argmax())
        freedom = len(columns) - basis.shape[1] - len(chosen) - 2
        share = min(explained[best], 1 - ROUNDING)
        if share < LEAST_EXPLAINED or freedom * share / (1 - share) < LEAST_F_STATISTIC or freedom < MAX_HIDDEN:
            break
        chosen.append(best)
        targets.append(n_candidates + best)
        columns -= np.outer(units[:, best], units[:, best] @ columns)
    return sorted(chosen)


def _standardized(columns: np.ndarray) -> np.ndarray:
    """Each has a mean of 0, and a length of 1 unless it is constant."""
    columns = np.where(np.abs(columns) < 1e30, columns, 0.0)
    centred = columns - columns[0]
    centred -= centred.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, np.inf)
