"""A `LearnedPlant` as a simulator: a stand-in wrapper for each episode, and one call of the model for all."""

from typing import Any

import numpy as np

from algorithms.simulation.simulators.base import Simulator, Step
from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.wrapping.batching import decide_together
from rare_gym.wrapping.stand_in import StandIn


class StandIns(Simulator):
    width = 250
    survives_errors = seeds_each_slot = True

    def __init__(self, plant: Any) -> None:
        self._plant = plant
        self._all: list[StandIn] = []

    def forget(self) -> None:
        self._all = []

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        plant = self._plant
        self._all += [StandIn(plant.wrapper, plant.keeps_risk) for _ in range(len(seeds) - len(self._all))]
        self.errors = {}
        self._step = 0
        self._states = plant.starts(seeds)
        self._earlier: np.ndarray | None = None
        self._held = np.empty((len(seeds), 0))
        self._latest = np.array([one.begin(state) for one, state in zip(self._all, self._states, strict=False)])
        return self._latest.copy()

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        plant, stand_ins = self._plant, [self._all[slot] for slot in slots]
        values = self._settled(slots, actions.reshape(len(slots), -1).astype(np.float64))
        controls = self._controls(slots, stand_ins, values)
        earlier = None if self._earlier is None else self._earlier[slots]
        after, readings, terminated, inputs = plant.advance(self._states[slots], controls, values, earlier, self._step)
        self._states[slots] = after
        self._earlier = inputs if self._earlier is None else self._earlier
        self._earlier[slots] = inputs
        self._step += 1
        rewards, ended = np.full(len(slots), np.nan), np.ones(len(slots), dtype=bool)
        self._reports: list[np.ndarray | None] = [None] * len(slots)
        is_last = self._step >= plant.horizon
        results = zip(slots.tolist(), readings.tolist(), terminated.tolist(), strict=True)
        for row, (slot, (reward, risk), ends) in enumerate(results):
            try:
                if slot not in self.errors:
                    found = stand_ins[row].arrive(after[row], reward, risk, ends, is_last)
                    self._latest[slot], rewards[row], ended[row], self._reports[row] = found
            except CRASHES as error:
                self.errors[slot] = as_crash(error)
        return self._latest[slots], rewards, ended

    def _settled(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """With the values that hold for the episode. Those of the first step may move its start."""
        is_held = self._plant.wrapper.once_per_episode
        if self._step:
            values[:, is_held] = self._held[slots]
            return values
        self._held = values[:, is_held]
        if (moved := self._plant.moved_starts(self._states, values)) is not None:
            self._states = moved
            for stand_in, start in zip(self._all, moved, strict=False):
                stand_in.move_start(start)
        return values

    def _controls(self, slots: np.ndarray, stand_ins: list[StandIn], values: np.ndarray) -> np.ndarray:
        if stand_ins[0].acts_in_batches:
            self.errors |= {int(slots[row]): error for row, error in decide_together(stand_ins, values).items()}
        channel = self._plant.log.controls
        controls = np.zeros((len(slots), channel.control_size))
        for row, slot in enumerate(slots.tolist()):
            try:
                if slot not in self.errors:
                    controls[row] = channel.flatten(stand_ins[row].control(values[row]))
            except CRASHES as error:
                self.errors[slot] = as_crash(error)
        return controls

    def reports(self, slots: np.ndarray) -> list[np.ndarray | None]:
        return self._reports
