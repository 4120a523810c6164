"""Steps wrappers side by side where their noise is added to a Box: the sums are made for all at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.common.interface import ProblemError, copied
from rare_gym.wrapping.batching import controls_together
from rare_gym.wrapping.disturbances import ObservationNoise, overrides
from rare_gym.wrapping.wrapper import AdversarialWrapper

LEAST_ROWS = 4  # fewer are stepped sooner one by one


class Stepped(NamedTuple):
    """A row for each wrapper. One that raised has ended, with NaN for its reward and report."""

    observations: np.ndarray
    rewards: np.ndarray
    ended: np.ndarray
    reports: np.ndarray
    errors: dict[int, Exception]


class SharedSensing(NamedTuple):
    """`step` gives just what each wrapper's own would, but for the info. The two may take turns in an episode."""

    sensors: tuple[slice, ...]  # the action's columns for each `ObservationNoise`
    acting: tuple[int, ...]  # the disturbances that change the control
    sizes: tuple[int, int]  # of an observation and a report

    @classmethod
    def of(cls, envs: Sequence[Any]) -> "SharedSensing | None":
        """None unless each is a wrapper that it suits, with nothing around it."""
        first = cls._of_one(envs[0])
        return first if first is not None and all(cls._of_one(env) == first for env in envs[1:]) else None

    @classmethod
    def _of_one(cls, env: Any) -> "SharedSensing | None":
        if type(env) is not AdversarialWrapper or "step" in vars(env) or env.plant_log is not None:
            return None
        if env._serving is not None or len(env._held_columns) or env._scoring.so_far is None:
            return None
        sensors, acting = [], []
        for index, one in enumerate(env._disturbances):
            senses = overrides(one, "disturb_observation")
            is_sum = type(one) is ObservationNoise and one.key is None and "disturb_observation" not in vars(one)
            if overrides(one, "disturb_environment") or (senses and not is_sum):
                return None
            sensors += [env._joint.columns[index]] * senses
            acting += [index] * overrides(one, "disturb_action")
        return cls(tuple(sensors), tuple(acting), (env._size, sum(env.control_channel)))

    def step(self, wrappers: Sequence[AdversarialWrapper], actions: np.ndarray, together: bool) -> Stepped | None:
        """None, with nothing done, for a first step, a few rows, or observations that do not stack.

        :param together: the first one's controller can act for them all.
        """
        if len(wrappers) < LEAST_ROWS or not wrappers[0]._steps:
            return None
        values = actions.astype(np.float64).reshape(len(wrappers), -1)
        if (seen := self._seen(wrappers, values)) is None:
            return None
        controls = controls_together([one._controller for one in wrappers], seen) if together else None
        observations, reports = (np.full((len(wrappers), size), np.nan) for size in self.sizes)
        rewards, ended, errors = np.full(len(wrappers), np.nan), np.ones(len(wrappers), dtype=bool), {}
        for row, wrapper in enumerate(wrappers):
            try:
                control = wrapper._controller(seen[row]) if controls is None else controls[row]
                if self.acting:
                    own = wrapper._joint.split(values[row])
                    for index in self.acting:
                        control = wrapper._disturbances[index].disturb_action(control, own[index])
                reported = wrapper._report(control)
                wrapper._arrive(wrapper._inner_wrappers.step(wrapper.env, control), None)
                observations[row] = wrapper._observe()
                if reported:
                    reports[row] = reported[0] if len(reported) == 1 else np.concatenate(reported)
                rewards[row], ended[row] = (0.0, False) if wrapper._owes else (wrapper._scoring.total(), True)
            except ProblemError:
                raise
            except CRASHES as error:
                errors[row] = as_crash(error)
        return Stepped(observations, rewards, ended, reports, errors)

    def _seen(self, wrappers: Sequence[AdversarialWrapper], values: np.ndarray) -> list[Any] | None:
        """What each controller gets."""
        true = [one._true_observation for one in wrappers]
        first = true[0]
        if not (type(first) is np.ndarray and first.ndim and first.dtype.kind == "f"):
            return None
        shape = wrappers[0]._true_space.shape
        if not all(type(one) is np.ndarray and one.dtype == first.dtype and one.shape == shape for one in true):
            return None
        seen = np.array(true)
        for columns in self.sensors:
            seen = seen + values[:, columns].reshape(seen.shape)
        rows = zip(wrappers, seen.astype(first.dtype, copy=False), strict=True)
        return [wrapper._controller.preprocess(copied(row)) for wrapper, row in rows]
