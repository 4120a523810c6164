"""Simulators whose environments run in processes of their own. They give the episodes of those that do not."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from algorithms.simulation.guard.process import GuardedProcess, Nursery
from algorithms.simulation.simulators.base import Simulator
from algorithms.simulation.simulators.batched import BatchedSimulator, RowByRowSimulator
from algorithms.simulation.simulators.plain import PlainSimulator
from rare_gym.common.attributes import find_attribute
from rare_gym.common.interface import checked_reset
from rare_gym.wrapping.audit import AUDIT
from rare_gym.wrapping.batching import batchable_wrappers, decide_together, wrapper_in
from rare_gym.wrapping.channel import REPORT, report_in
from rare_gym.wrapping.outside import scored_step
from rare_gym.wrapping.plant_log import PlantLog


class GuardedEnv(gym.Env):
    """Its rewards are scores as they are paid. The time limit is on a reset and the steps after it together."""

    def __init__(self, nursery: Nursery, timeout: float | None, space: gym.Space) -> None:
        self.process = GuardedProcess(nursery, timeout)
        self.observation_space = space
        self.logs_plant = False

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        self.process.start()
        self.process.renew_time()
        return self.process.call(_reset, seed), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        observation, reward, ended, report, self.plant_step = self.process.call(_step, action, self.logs_plant)
        return observation, reward, ended, False, {REPORT: report}

    def take_looks(self) -> None:
        """Of an environment that is to be rendered."""
        self.process.start()
        self.observation_space, self.render_mode, self.metadata = self.process.call(_looks)

    def render(self) -> Any:
        left = self.process.seconds_left
        self.process.renew_time()
        frame = self.process.call(_render)
        self.process.seconds_left = left
        return frame

    def close(self) -> None:
        self.process.close()


def _reset(env: gym.Env, seed: int) -> Any:
    return checked_reset(env, seed=seed)[0]


def _step(env: gym.Env, action: Any, logs_plant: bool) -> tuple[Any, ...]:
    log = PlantLog.kept_by(wrapper_in(env)) if logs_plant else None
    if (wrappers := batchable_wrappers([env])) and (errors := decide_together(wrappers, [action])):
        raise errors[0]
    observation, reward, ended, info = scored_step(env, action)
    return observation, reward, ended, report_in(info), log and log.row


def _looks(env: gym.Env) -> tuple[Any, ...]:
    return env.observation_space, env.render_mode, {"render_fps": env.metadata.get("render_fps", 10)}


def _render(env: gym.Env) -> np.ndarray:
    return np.array(env.render())


def _blank_plant_step(env: gym.Env) -> np.ndarray:
    return PlantLog(wrapper_in(env).env).row


class Guard:
    """A simulator's processes. Each starts when its slot is first used.

    :param pickle_again: gives the problem as it is now, if it may have been changed.
    """

    def __init__(
        self, nursery: Nursery, timeout: float | None, pickle_again: Callable[[], bytes] | None = None
    ) -> None:
        self.timeout = timeout
        self.envs: list[GuardedEnv] = []
        self._nursery = nursery
        self._pickle_again = pickle_again

    @property
    def problem(self) -> bytes:
        return self._nursery.problem

    def new_env(self, space: gym.Space) -> GuardedEnv:
        self.envs.append(GuardedEnv(self._nursery, self.timeout, space))
        return self.envs[-1]

    def ask_all(self, function: Callable[[Any], Any]) -> list[Any]:
        running = [env.process for env in self.envs if env.process.is_running]
        for process in running:
            process.renew_time()
        return [process.call(function) for process in running]

    def audits(self) -> list[Any]:
        return self.ask_all(partial(find_attribute, name=AUDIT))

    def refresh(self) -> None:
        if self._pickle_again is not None and (problem := self._pickle_again()) != self._nursery.problem:
            self.close()
            self._nursery.problem = problem

    def close(self) -> None:
        try:
            for env in self.envs:
                env.close()
        finally:
            self._nursery.close()


class GuardedSimulator(PlainSimulator):
    """A process for each environment, so that a death takes no other episode with it. They step in turn."""

    guard: Guard
    _blank: np.ndarray | None = None

    @property
    def local_envs(self) -> list[Any]:
        return []

    @property
    def has_factory(self) -> bool:
        return True

    def apply(self, slot: int, function: Callable[..., Any], *arguments: Any) -> Any:
        self.envs[slot].process.renew_time()
        return self.envs[slot].process.call(function, *arguments)

    def ask_all(self, function: Callable[[Any], Any]) -> list[Any]:
        return self.guard.ask_all(function)

    def prepare(self, n_slots: int) -> None:
        super().prepare(n_slots)
        for env in self.envs[:n_slots]:
            env.process.start()
            env.logs_plant = self.logs_plants

    def _keep_plant_logs(self, n_slots: int) -> None:
        self._blank = self.apply(0, _blank_plant_step) if self._blank is None else self._blank

    def plant_steps(self, slots: np.ndarray) -> np.ndarray:
        return np.array([self._blank if slot in self.errors else self.envs[slot].plant_step for slot in slots.tolist()])

    def _rebuild(self, slot: int) -> None:
        self.envs[slot].close()
        self.n_rebuilt += 1
        self._distrusted.discard(slot)


class _GuardedBatches(BatchedSimulator):
    """Its states stay here, so a death costs one call. The time limit is on each call."""

    guard: Guard

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        process = self.guard.envs[0].process
        process.start()
        process.renew_time()
        result, self._core.np_random = process.call(_with_generator, self._core.np_random, function, *arguments)
        return result


class _GuardedRows(_GuardedBatches, RowByRowSimulator):
    pass


def _with_generator(env: gym.Env, generator: Any, function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    env.unwrapped.np_random = generator
    return function(env.unwrapped, *arguments), env.unwrapped.np_random


class Form(NamedTuple):
    """All of a simulator that its guarded twin needs."""

    kind: type[Simulator]
    width: int
    space: gym.Space
    width_chosen: bool = True

    @classmethod
    def of(cls, simulator: Simulator, space: gym.Space) -> "Form":
        kinds = PlainSimulator, RowByRowSimulator, BatchedSimulator
        return cls(next(kind for kind in kinds if isinstance(simulator, kind)), simulator.width, space)

    def guarded(self, guard: Guard) -> Simulator:
        simulator: Any
        if self.kind is PlainSimulator:
            simulator = GuardedSimulator(
                [guard.new_env(self.space) for _ in range(self.width)], None, self.width_chosen
            )
        else:
            kind = _GuardedRows if self.kind is RowByRowSimulator else _GuardedBatches
            simulator = kind(guard.new_env(self.space), self.width)  # type: ignore[arg-type]
        simulator.guard = guard
        return simulator
