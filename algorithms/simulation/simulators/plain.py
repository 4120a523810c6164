"""Plain Gymnasium environments, side by side."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from algorithms.simulation.factory import EnvMaker
from algorithms.simulation.simulators.base import Simulator, Step
from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.common.flat import flatten_observations, observation_size
from rare_gym.common.interface import ProblemError, checked_reset
from rare_gym.wrapping.batching import batchable_wrappers, decide_together, wrapper_in
from rare_gym.wrapping.channel import report_in
from rare_gym.wrapping.outside import scored_step
from rare_gym.wrapping.plant_log import PlantLog
from rare_gym.wrapping.sensing import SharedSensing


class PlainSimulator(Simulator):
    """With `make_env`, one that may be broken is made again before its next episode.

    :param width_chosen: the user asked for this many.
    :ivar mirror: another list of the first environments, which is kept up to date.
    :ivar resets: in place of the environments' own: from a slot and a seed to the first observation.
    """

    survives_errors = steps_one_by_one = seeds_each_slot = True
    resets: Callable[[int, int], Any] | None = None
    _wrapper_names: list[str] | None = None

    def __init__(
        self,
        envs: list[Any],
        make_env: EnvMaker | None = None,
        width_chosen: bool = True,
    ) -> None:
        self.envs = list(envs)
        self.width = len(envs)
        self.width_chosen = width_chosen
        self._make_env = make_env
        self.mirror: list[Any] = []
        self._space = envs[0].observation_space
        self._map: Callable[..., Iterable[Any]] = map
        self._distrusted: set[int] = set()
        self._stand_in = np.zeros(observation_size(self._space))  # the observation of an episode that never started

    @property
    def local_envs(self) -> list[Any]:
        return self.envs

    @property
    def has_factory(self) -> bool:
        return self._make_env is not None

    def narrow(self) -> None:
        """Go on with the first environment. The others stay open, since closing one might close what they share."""
        self.width = 1

    def alone(self, slot: int) -> "PlainSimulator":
        simulator = PlainSimulator([self.envs[slot]])
        simulator._wrapper_names = self._wrapper_names
        return simulator

    def distrust(self, slot: int) -> None:
        self._distrusted.add(slot)

    def apply(self, slot: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """To an environment, in whichever process it lives."""
        return function(self.envs[slot], *arguments)

    def ask_all(self, function: Callable[[Any], Any]) -> Iterable[Any]:
        return map(function, self.local_envs)

    def prepare(self, n_slots: int) -> None:
        for slot in sorted(self._distrusted.intersection(range(n_slots))):
            self._rebuild(slot)

    def _keep_plant_logs(self, n_slots: int) -> None:
        self._logs = [PlantLog.kept_by(wrapper_in(env)) for env in self.envs[:n_slots]]

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        self.errors = {}
        self.prepare(len(seeds))
        self._batchable = batchable_wrappers(self.envs[: len(seeds)])
        if self.logs_plants:
            self._keep_plant_logs(len(seeds))
        self._sensing = SharedSensing.of(self.envs[: len(seeds)])
        first = list(self._map(self._reset, range(len(seeds)), seeds.tolist()))
        self._latest = np.empty((len(seeds), len(self._stand_in)))
        if started := [slot for slot in range(len(seeds)) if slot not in self.errors]:
            self._latest[started] = flatten_observations(self._space, [first[slot] for slot in started])
            self._stand_in = self._latest[started[0]].copy()
        self._latest[list(self.errors)] = self._stand_in
        return self._latest.copy()

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        if (together := self._step_together(slots, actions)) is not None:
            return together
        if self._batchable:
            self._decide(slots.tolist(), actions)
        observations, rewards, ended, infos = zip(*self._map(self._step, slots.tolist(), actions), strict=True)
        self._reports: Any = list(map(report_in, infos))
        stepped = slots
        if self.errors:
            rows = [row for row, slot in enumerate(slots.tolist()) if slot not in self.errors]
            stepped = slots[rows]
            observations = tuple(observations[row] for row in rows)
        if observations:
            self._latest[stepped] = flatten_observations(self._space, observations)
        return self._latest[slots], np.array(rewards), np.array(ended)

    def _step_together(self, slots: np.ndarray, actions: np.ndarray) -> Step | None:
        if self._sensing is None or not self.errors.keys().isdisjoint(own := slots.tolist()):
            return None
        if (stepped := self._sensing.step([self.envs[slot] for slot in own], actions, bool(self._batchable))) is None:
            return None
        for row, error in stepped.errors.items():
            self.errors[own[row]] = error
            stepped.observations[row] = self._latest[own[row]]
        self._latest[slots], self._reports = stepped.observations, stepped.reports
        return stepped.observations, stepped.rewards, stepped.ended

    def reports(self, slots: np.ndarray) -> list[np.ndarray | None] | np.ndarray:
        return self._reports

    def plant_steps(self, slots: np.ndarray) -> np.ndarray:
        return np.array([self._logs[slot].row for slot in slots])

    def _decide(self, slots: list[int], actions: np.ndarray) -> None:
        rows = [row for row, slot in enumerate(slots) if slot not in self.errors]
        errors = decide_together([self._batchable[slots[row]] for row in rows], actions[rows])
        self.errors |= {slots[rows[index]]: error for index, error in errors.items()}

    def _reset(self, slot: int, seed: int) -> Any:
        try:
            return self.resets(slot, seed) if self.resets else checked_reset(self.envs[slot], seed=seed)[0]
        except ProblemError:
            raise
        except CRASHES as error:
            self.errors[slot] = as_crash(error)

    def _step(self, slot: int, action: Any) -> tuple[Any, float, bool, Any]:
        try:
            if slot not in self.errors:
                return scored_step(self.envs[slot], action, self._wrapper_names)
        except ProblemError:
            raise
        except CRASHES as error:
            self.errors[slot] = as_crash(error)
        return None, np.nan, True, None

    def _rebuild(self, slot: int) -> None:
        if self._make_env is not None:
            old = self.envs[slot]
            with warnings.catch_warnings(action="ignore"):  # whatever they say was said at the start
                self._make_env.release(old)  # first, since it may hold a port or a licence
                self.envs[slot] = self._make_env()
            if slot < len(self.mirror) and self.mirror[slot] is old:
                self.mirror[slot] = self.envs[slot]
            self.n_rebuilt += 1
        self._distrusted.discard(slot)
