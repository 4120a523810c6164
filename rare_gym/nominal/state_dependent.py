"""A nominal given as a function of the observation."""

import copy
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from rare_gym.common.flat import action_bounds, unflatten_observation
from rare_gym.common.interface import ProblemError
from rare_gym.nominal.base import ActionDistribution, Layout, Nominal
from rare_gym.nominal.fixed import FixedNominal

ObservationMap = Callable[[Any], Any]
CACHED_STATES = 4096


class FunctionNominal(Nominal):
    state_dependent = is_row_by_row = True
    _capacity = CACHED_STATES
    _most_categories = sys.maxsize  # for one that was pickled without it

    def __init__(
        self,
        function: Callable[[Any], Any],
        observation_space: spaces.Space,
        action_space: spaces.Space,
        normalize: ObservationMap | None,
        most_categories: int,
    ) -> None:
        action_bounds(action_space)
        self._function = function
        self._observation_space = observation_space
        self._action_space = action_space
        self._normalize = normalize
        self._most_categories = most_categories
        self._layout: Layout | None = None
        # Building a SciPy distribution takes longer than most simulator steps, and grid worlds revisit states.
        self._cache: dict[bytes, FixedNominal] = {}

    def given(self, observations: np.ndarray) -> ActionDistribution:
        return _RowByRow([self._cache.get(row.tobytes()) or self._parse(row) for row in observations])

    def uncached(self) -> Nominal:
        fresh = copy.copy(self)
        fresh._cache = {}
        fresh._capacity = 0
        return fresh

    def _parse(self, row: np.ndarray) -> FixedNominal:
        observation = unflatten_observation(self._observation_space, row)
        description = self._function(self._normalize(observation) if self._normalize else observation)
        try:
            parsed = FixedNominal(description, self._action_space, self._most_categories)
        except ValueError as error:
            raise ProblemError(f"At the observation {observation!r}: {error}") from None
        self._layout = self._layout or parsed.layout
        if parsed.layout != self._layout:
            raise ProblemError(
                f"At the observation {observation!r} the nominal has another form than before. Each coordinate must "
                "be continuous at every state, or have the same categories (some may have probability 0)."
            )
        if len(self._cache) < self._capacity:
            self._cache[row.tobytes()] = parsed
        return parsed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}


class _RowByRow(ActionDistribution):
    def __init__(self, rows: list[FixedNominal]) -> None:
        self._rows = rows
        self.layout = rows[0].layout
        self.log_probs = np.concatenate([row.log_probs for row in rows])

    def actions(self, draws: np.ndarray) -> np.ndarray:
        return np.concatenate([row.actions(draw[None]) for row, draw in zip(self._rows, draws, strict=True)])

    def log_density(self, draws: np.ndarray) -> np.ndarray:
        return np.concatenate([row.log_density(draw[None]) for row, draw in zip(self._rows, draws, strict=True)])

    def derivatives(self, draws: np.ndarray) -> np.ndarray:
        return np.concatenate([row.derivatives(draw[None]) for row, draw in zip(self._rows, draws, strict=True)])

    def mass_outside(self) -> float:
        return float(np.mean([row.mass_outside() for row in self._rows]))
