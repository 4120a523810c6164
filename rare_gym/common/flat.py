"""Observations and actions as rows of float64, whatever their space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

HIGHEST_INT64 = np.nextafter(2.0**63, 0)


def observation_size(space: spaces.Space) -> int:
    """Entries of a Dict or Tuple that have no fixed size are left out."""
    if size := _size(space):
        return size
    raise ValueError(
        f"The observation space {space} cannot be flattened to a fixed size. Wrap the environment in "
        "gymnasium.wrappers.TransformObservation to give a Box, Discrete, Dict or Tuple."
    )


def _size(space: spaces.Space) -> int:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return sum(_size(part) for _, part in numeric_entries(space))
    try:
        return spaces.flatdim(space)
    except (ValueError, NotImplementedError):
        return 0


def numeric_entries(space: spaces.Dict | spaces.Tuple) -> list[tuple[Any, spaces.Space]]:
    """The keys or indices that a flattened observation holds, with their spaces."""
    entries = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
    return [(key, part) for key, part in entries if isinstance(part, spaces.Box | spaces.Discrete) or _size(part)]


def same_observations(first: spaces.Space, second: spaces.Space) -> bool:
    """Equality of all that is flattened. A bare `Space`, as for free text, equals not even its own copy."""
    if not (isinstance(first, spaces.Dict | spaces.Tuple) and isinstance(second, spaces.Dict | spaces.Tuple)):
        return first == second
    ones = numeric_entries(first)
    others = numeric_entries(second)
    return [key for key, _ in ones] == [key for key, _ in others] and all(
        same_observations(one, other) for (_, one), (_, other) in zip(ones, others, strict=True)
    )


def flatten_observations(space: spaces.Space, observations: Sequence[Any] | np.ndarray) -> np.ndarray:
    """One row for each observation. Never a view, since environments may reuse their arrays."""
    if isinstance(space, spaces.Box):
        return np.array(observations, dtype=np.float64).reshape(len(observations), -1)
    if isinstance(space, spaces.Discrete):
        rows = np.zeros((len(observations), space.n))
        rows[np.arange(len(rows)), np.asarray(observations).reshape(-1) - space.start] = 1.0
        return rows
    if isinstance(space, spaces.Dict | spaces.Tuple):
        entries = numeric_entries(space)
        return np.hstack([flatten_observations(part, [one[key] for one in observations]) for key, part in entries])
    if isinstance(space, spaces.Text):
        # Gymnasium's own codes differ from process to process, and its default alphabet has no space.
        texts = [text[: space.max_length].ljust(space.max_length, "\0") for text in observations]
        return np.array([list(map(ord, text)) for text in texts], dtype=np.float64)
    return np.array([spaces.flatten(space, observation) for observation in observations], dtype=np.float64)


def unflatten_observation(space: spaces.Space, row: np.ndarray) -> Any:
    """A new observation from a row. What was left out is absent from a Dict, and None in a Tuple."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        entries = numeric_entries(space)
        pieces = np.split(row, np.cumsum([_size(part) for _, part in entries])[:-1])
        found = {key: unflatten_observation(part, piece) for (key, part), piece in zip(entries, pieces, strict=True)}
        return found if isinstance(space, spaces.Dict) else tuple(map(found.get, range(len(space))))
    if isinstance(space, spaces.Text):
        return "".join(map(chr, row.astype(int))).rstrip("\0")
    return spaces.unflatten(space, row.copy())


def action_bounds(space: spaces.Space) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each action coordinate."""
    if isinstance(space, spaces.Box):
        low = space.low
        high = space.high
    elif isinstance(space, spaces.Discrete):
        low = np.array(space.start)
        high = np.array(space.start + space.n - 1)
    elif isinstance(space, spaces.MultiDiscrete):
        low = space.start
        high = space.start + space.nvec - 1
    elif isinstance(space, spaces.MultiBinary):
        low = np.zeros(space.shape)
        high = np.ones(space.shape)
    else:
        raise ValueError(
            f"The action space {space} is not supported. Use Box, Discrete, MultiDiscrete or MultiBinary; "
            "gymnasium.wrappers.TransformAction can present a Dict or Tuple as one Box."
        )
    return low.astype(np.float64).ravel(), high.astype(np.float64).ravel()


def shape_actions(space: spaces.Space, rows: np.ndarray) -> np.ndarray:
    """Rows of action coordinates as a stack of elements of `space`."""
    if space.dtype == np.int64:  # whose highest value rounds up in a float, and would come back as its lowest
        rows = np.minimum(rows, HIGHEST_INT64)
    return rows.astype(space.dtype).reshape(len(rows), *(space.shape or ()))
