"""Several disturbances as one action space with one nominal."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

from rare_gym.common.labels import are_names, checked_names, indexed, told_apart
from rare_gym.nominal.families import INDICES
from rare_gym.nominal.fixed import FixedNominal, box_parts, checked_probabilities, own_shape
from rare_gym.nominal.mistakes import SAMPLES
from rare_gym.nominal.words import in_words
from rare_gym.wrapping.disturbances import Disturbance, SiteDraws, is_held


class JointDisturbance:
    """Discrete or MultiDiscrete when every value is an index; otherwise one flat Box, with indices as floats.

    :ivar names: of the action's coordinates.
    :ivar is_served: which of them are the simulator's own draws. Those of a reset are used up there, and not held.
    :ivar columns: each disturbance's coordinates.
    :ivar owners: the index of each coordinate's disturbance.
    :ivar sources: each disturbance's name, and how it is drawn, in words.
    """

    action_space: spaces.Space
    nominal: Any

    def __init__(self, disturbances: list[Disturbance], env: gym.Env) -> None:
        self._slots: list[tuple[slice, tuple[int, ...] | None]] = []  # no shape: the value is an index
        parts: list[Any] = []
        vectors: list[np.ndarray] = []
        bounds: list[tuple[float, float]] = []
        self.names: tuple[str, ...] = ()
        self.sources: tuple[tuple[str, str], ...] = ()
        for disturbance, title in zip(disturbances, told_apart(list(map(_title, disturbances))), strict=True):
            distribution, shape = disturbance.describe(env)
            if shape is None and _is_probabilities(distribution):
                vectors.append(checked_probabilities(distribution, len(distribution), SAMPLES))
                parts.append(stats.rv_discrete(name=INDICES, values=(np.arange(len(distribution)), vectors[-1])))
                new_bounds = [(0.0, len(distribution) - 1.0)]
            else:
                shape = own_shape(distribution) if shape is None else shape
                parts += box_parts(distribution, shape)
                new_bounds = [(-np.inf, np.inf)] * math.prod(shape)
            self._slots.append((slice(len(bounds), len(bounds) + len(new_bounds)), shape))
            bounds += new_bounds
            self.names += tuple(_names(disturbance, title, shape or ()))
            self.sources += ((title, _how_drawn(disturbance, distribution, is_index=shape is None)),)

        self.columns = [one for one, _ in self._slots]
        self.owners = np.repeat(np.arange(len(disturbances)), [one.stop - one.start for one in self.columns])
        self.once_per_episode = np.zeros(len(bounds), dtype=bool)
        self.is_served = np.zeros(len(bounds), dtype=bool)
        for disturbance, columns in zip(disturbances, self.columns, strict=True):
            self.once_per_episode[columns] = is_held(disturbance)
            self.is_served[columns] = isinstance(disturbance, SiteDraws)

        if len(vectors) < len(disturbances):
            low, high = np.array(bounds).T
            self.action_space = spaces.Box(low, high, dtype=np.float64)
            self.nominal = parts
        elif len(vectors) == 1:
            self.action_space = spaces.Discrete(len(vectors[0]))
            self.nominal = vectors[0]
        else:
            self.action_space = spaces.MultiDiscrete([len(probs) for probs in vectors])
            self.nominal = vectors
        FixedNominal(self.nominal, self.action_space)  # an invalid parameter is best reported where it was given

    def split(self, action: np.ndarray) -> list[Any]:
        """Each disturbance's value, from a flat action."""
        return [
            round(action[columns.start]) if shape is None else action[columns].reshape(shape)
            for columns, shape in self._slots
        ]


def _is_probabilities(distribution: Any) -> bool:
    return (
        isinstance(distribution, list | tuple | np.ndarray)
        and np.iterable(distribution)
        and all(map(np.isscalar, distribution))
    )


def _title(disturbance: Disturbance) -> str:
    name: Any = disturbance.name
    if are_names(name):
        return ", ".join(name)
    return name if isinstance(name, str) else type(disturbance).__name__


def _how_drawn(disturbance: Disturbance, distribution: Any, is_index: bool) -> str:
    when = "once an episode" if is_held(disturbance) else "at each step"
    if isinstance(disturbance, SiteDraws):
        return f"as the simulator draws there, up to {disturbance.size} {when}; recorded as standard normals"
    return f"{'an index with the chances ' if is_index else ''}{in_words(distribution)}, {when}"


def _names(disturbance: Disturbance, title: str, shape: tuple[int, ...]) -> Sequence[str]:
    if are_names(disturbance.name):
        return checked_names(f"The name of a {type(disturbance).__name__}", disturbance.name, math.prod(shape))
    return indexed(title, shape)
