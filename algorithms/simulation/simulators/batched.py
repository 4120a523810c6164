"""A `BatchableEnv`, called on a whole wave at once."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from algorithms.simulation.simulators.base import Simulator, Step
from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.common.flat import flatten_observations, observation_size
from rare_gym.common.interface import ProblemError
from rare_gym.envs.batchable import ONLY_BATCHES_RAISE, BatchableEnv, advanced, observed, started

Arrays = tuple[np.ndarray, ...]
Call = Callable[[np.ndarray], Arrays]  # from slots to arrays with a row for each


class BatchedSimulator(Simulator):
    survives_errors = resets_are_batched = True
    widest = sys.maxsize

    def __init__(self, core: BatchableEnv, width: int) -> None:
        self._core = core
        self.width = width
        self._unused_generator: Any = None
        self._stand_in = np.zeros(observation_size(core.observation_space))  # for an episode that never started

    @property
    def seeds_each_slot(self) -> bool:  # type: ignore[override]
        """As far as the last wave showed. The environment's `np_random` serves all its episodes together."""
        return self._core.np_random.bit_generator.state == self._unused_generator

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        self._core.np_random = np.random.default_rng(int(seeds[0]))
        self._unused_generator = self._core.np_random.bit_generator.state
        self.errors = {}
        self._seeds = seeds
        self._n_steps = 0
        self._slots, found = self._sound(self._start, np.arange(len(seeds)))
        self._latest = np.empty((len(seeds), len(self._stand_in)))
        if found:
            self._states, self._latest[self._slots] = found
            self._stand_in = found[1][0]
        self._latest[list(self.errors)] = self._stand_in
        return self._latest.copy()

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        def advance(some: np.ndarray) -> Arrays:
            states = self._states if len(some) == len(self._slots) else self._states[self._slots.searchsorted(some)]
            own_actions = actions if len(some) == len(slots) else actions[slots.searchsorted(some)]
            states, rewards, ended = self._call(advanced, states, own_actions, self._seeds[some], self._n_steps)
            return states, self._observe(states), rewards, ended

        self._n_steps += 1
        begun = np.setdiff1d(slots, list(self.errors)) if self.errors else slots
        self._slots, found = self._advance_all(advance, begun)
        rewards = np.full(len(slots), np.nan)
        ended = np.ones(len(slots), dtype=bool)
        if found:
            rows = slots.searchsorted(self._slots) if self.errors else slice(None)
            self._states, self._latest[self._slots], rewards[rows], ended[rows] = found
        return self._latest[slots], rewards, ended

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self._core, *arguments)

    def _advance_all(self, call: Call, slots: np.ndarray) -> tuple[np.ndarray, Arrays]:
        return self._sound(call, slots)

    def _start(self, slots: np.ndarray) -> Arrays:
        states = self._call(started, self._seeds[slots])
        return states, self._observe(states)

    def _observe(self, states: np.ndarray) -> np.ndarray:
        return flatten_observations(self._core.observation_space, self._call(observed, states))

    def _sound(self, call: Call, slots: np.ndarray) -> tuple[np.ndarray, Arrays]:
        """The slots for which it does not raise, and their results. The others are found by halving."""
        try:
            return slots, call(slots) if len(slots) else ()
        except ProblemError:
            raise
        except CRASHES as error:
            raised = as_crash(error)
        if len(slots) == 1:
            self.errors[int(slots[0])] = raised
            return slots[:0], ()
        sound, found = _joined([self._sound(call, half) for half in np.array_split(slots, 2)])
        if len(sound) == len(slots):  # to go on would drop a crash by trying its luck again
            raise ProblemError(ONLY_BATCHES_RAISE.format(len(slots), raised)) from raised
        return sound, found


class RowByRowSimulator(BatchedSimulator):
    """For a `LimitState` whose g takes one row. Halving would pay for its calls again."""

    steps_one_by_one = True

    def _advance_all(self, call: Call, slots: np.ndarray) -> tuple[np.ndarray, Arrays]:
        return _joined([self._sound(call, slots[row : row + 1]) for row in range(len(slots) or 1)])


def _joined(parts: list[tuple[np.ndarray, Arrays]]) -> tuple[np.ndarray, Arrays]:
    columns = zip(*(found for _, found in parts if found), strict=True)
    return np.concatenate([slots for slots, _ in parts]), tuple(map(np.concatenate, columns))
