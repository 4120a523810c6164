"""Observations and actions as rows of float64, whatever their space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces


def observation_size(space: spaces.Space) -> int:
    try:
        return spaces.flatdim(space)
    except (ValueError, NotImplementedError):
        raise ValueError(
            f"The observation space {space} cannot be flattened to a fixed size. Wrap the environment in "
            "gymnasium.wrappers.TransformObservation to give a Box, Discrete, Dict or Tuple."
        ) from None


def flatten_observations(space: spaces.Space, observations: Sequence[Any] | np.ndarray) -> np.ndarray:
    """One row for each observation. Never a view, since environments may reuse their arrays."""
    if isinstance(space, spaces.Box):
        return np.array(observations, dtype=np.float64).reshape(len(observations), -1)
    if isinstance(space, spaces.Discrete):
        rows = np.zeros((len(observations), space.n))
        rows[np.arange(len(rows)), np.asarray(observations).reshape(-1) - space.start] = 1.0
        return rows
    return np.array([spaces.flatten(space, observation) for observation in observations], dtype=np.float64)


def action_bounds(space: spaces.Space) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest value of each action coordinate."""
    if isinstance(space, spaces.Box):
        low, high = space.low, space.high
    elif isinstance(space, spaces.Discrete):
        low, high = np.array(space.start), np.array(space.start + space.n - 1)
    elif isinstance(space, spaces.MultiDiscrete):
        low, high = space.start, space.start + space.nvec - 1
    elif isinstance(space, spaces.MultiBinary):
        low, high = np.zeros(space.shape), np.ones(space.shape)
    else:
        raise ValueError(
            f"The action space {space} is not supported. Use Box, Discrete, MultiDiscrete or MultiBinary; "
            "gymnasium.wrappers.TransformAction can present a Dict or Tuple as one Box."
        )
    return low.astype(np.float64).ravel(), high.astype(np.float64).ravel()


def shape_actions(space: spaces.Space, rows: np.ndarray) -> np.ndarray:
    """Rows of action coordinates as a stack of elements of `space`."""
    return rows.astype(space.dtype).reshape(len(rows), *(space.shape or ()))
