"""A `LearnedPlant` as a simulator: a stand-in wrapper for each episode, and one call of the model for all."""

from typing import Any

import numpy as np

from algorithms.simulation.simulators.base import Simulator, Step
from rare_gym.wrapping.stand_in_groups import stand_ins_for


class StandIns(Simulator):
    width = 500
    survives_errors = seeds_each_slot = True

    def __init__(self, plant: Any) -> None:
        self._plant = plant
        self.renew()

    def renew(self) -> None:
        self._group = stand_ins_for(self._plant.wrapper, self._plant.keeps_risk)

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        self._step = 0
        self._states = self._plant.starts(seeds)
        self._earlier: np.ndarray | None = None
        observations = self._group.begin(self._states)
        self.errors = self._group.errors
        return observations

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        plant, group = self._plant, self._group
        values = self._settled(slots, actions.reshape(len(slots), -1).astype(np.float64))
        controls = group.controls(slots, values)
        earlier = None if self._earlier is None else self._earlier[slots]
        after, readings, terminated, inputs = plant.advance(self._states[slots], controls, values, earlier, self._step)
        self._states[slots] = after
        self._earlier = inputs if self._earlier is None else self._earlier
        self._earlier[slots] = inputs
        self._step += 1
        is_last = self._step >= plant.horizon
        observations, rewards, ended, self._reports = group.arrive(slots, after, readings, terminated, is_last)
        return observations, rewards, ended

    def _settled(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """With the values that hold for the episode. Those of the first step may move its start."""
        is_held = self._plant.wrapper.once_per_episode
        if self._step:
            values[:, is_held] = self._held[slots]
            return values
        self._held: np.ndarray = values[:, is_held]
        if (moved := self._plant.moved_starts(self._states, values)) is not None:
            self._states = moved
            self._group.move_starts(moved)
        return values

    def reports(self, slots: np.ndarray) -> Any:
        return self._reports
