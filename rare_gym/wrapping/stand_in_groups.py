"""Many episodes of a wrapper without its environment, side by side. Arrays have a row for each slot that is named."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.wrapping.batching import decide_together
from rare_gym.wrapping.disturbances import ActionNoise, ObservationNoise, overrides
from rare_gym.wrapping.plant_log import PlantLog
from rare_gym.wrapping.scoring import StepScore
from rare_gym.wrapping.stand_in import StandIn
from rare_gym.wrapping.wrapper import AdversarialWrapper

REDUCERS: dict[str, np.ufunc] = {"max": np.maximum, "sum": np.add}
Arrival = tuple[np.ndarray, np.ndarray, np.ndarray, Any]  # the wrappers' observations, rewards, ends and reports


class StandInGroup(ABC):
    """:param keeps_risk: else `arrive` is told the risks."""

    def __init__(self, real: AdversarialWrapper, keeps_risk: bool) -> None:
        self._real = real
        self._keeps_risk = keeps_risk
        self._channel = PlantLog(real.env).controls
        self.errors: dict[int, Exception] = {}

    @abstractmethod
    def begin(self, starts: np.ndarray) -> np.ndarray:
        """The wrappers' observations."""

    @abstractmethod
    def move_starts(self, starts: np.ndarray) -> None: ...

    @abstractmethod
    def controls(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What the plants get, flattened."""

    @abstractmethod
    def arrive(
        self, slots: np.ndarray, after: np.ndarray, readings: np.ndarray, terminated: np.ndarray, truncated: bool
    ) -> Arrival:
        """`readings` are the plants' rewards and risks."""

    def _each(self, slots: np.ndarray, function: Callable[..., Any], blank: Any, *columns: Any) -> list[Any]:
        """Its result for each row; `blank` for an episode that raises, or has raised."""
        results = []
        for slot, arguments in zip(slots.tolist(), zip(*columns, strict=True), strict=True):
            try:
                results.append(blank if slot in self.errors else function(*arguments))
            except CRASHES as error:
                self.errors[slot] = as_crash(error)
                results.append(blank)
        return results

    def _flat(self, controls: Sequence[Any]) -> np.ndarray:
        try:
            return np.array(controls, dtype=np.float64).reshape(len(controls), self._channel.control_size)
        except (TypeError, ValueError, RuntimeError):
            return np.array([self._channel.flatten(one) for one in controls])


class SeparateStandIns(StandInGroup):
    """Each episode has a copy of whatever keeps a state."""

    def __init__(self, real: AdversarialWrapper, keeps_risk: bool) -> None:
        super().__init__(real, keeps_risk)
        self._all: list[StandIn] = []

    def begin(self, starts: np.ndarray) -> np.ndarray:
        self._all += [StandIn(self._real, self._keeps_risk) for _ in range(len(starts) - len(self._all))]
        self.errors = {}
        self._latest = np.array([one.begin(start) for one, start in zip(self._all, starts, strict=False)])
        return self._latest.copy()

    def move_starts(self, starts: np.ndarray) -> None:
        for stand_in, start in zip(self._all, starts, strict=False):
            stand_in.move_start(start)

    def controls(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        stand_ins = [self._all[slot] for slot in slots]
        if stand_ins[0].acts_in_batches:
            self.errors |= {int(slots[row]): error for row, error in decide_together(stand_ins, values).items()}
        return self._flat(self._each(slots, StandIn.control, np.zeros(self._channel.control_size), stand_ins, values))

    def arrive(
        self, slots: np.ndarray, after: np.ndarray, readings: np.ndarray, terminated: np.ndarray, truncated: bool
    ) -> Arrival:
        columns = [self._all[slot] for slot in slots], after, *readings.T.tolist(), terminated.tolist()
        found = self._each(slots, StandIn.arrive, None, *columns, [truncated] * len(slots))
        rows = (one or (self._latest[slot], np.nan, True, None) for slot, one in zip(slots, found, strict=True))
        self._latest[slots], rewards, ended, reports = zip(*rows, strict=True)
        return self._latest[slots], np.array(rewards), np.array(ended), reports


class StackedStandIns(StandInGroup):
    """Where nothing keeps a state, all but the user's own functions is done for all episodes at once."""

    def __init__(self, real: AdversarialWrapper, keeps_risk: bool) -> None:
        super().__init__(real, keeps_risk)
        self._controller = real._controller.twin()
        self._space: Any = real.env.observation_space
        self._scoring: Any = real._scoring
        self._noises = [(one, real._joint.owners == index) for index, one in enumerate(real._disturbances)]

    @staticmethod
    def suit(real: AdversarialWrapper) -> bool:
        acting = (
            one
            for one in real._disturbances
            if overrides(one, "disturb_observation") or overrides(one, "disturb_action")
        )
        return (
            not real._remembers
            and real._controller.preprocess.takes_batches
            and isinstance(real._scoring, StepScore)
            and isinstance(real.env.observation_space, spaces.Box)
            and all(type(one) in (ObservationNoise, ActionNoise) for one in acting)
        )

    def begin(self, starts: np.ndarray) -> np.ndarray:
        self.errors = {}
        self._n_steps = 0
        self._held = np.zeros((len(starts), len(self._real._held_columns)))
        self._so_far = np.zeros(len(starts))
        self.move_starts(starts)
        return self._observe(np.arange(len(starts)))

    def move_starts(self, starts: np.ndarray) -> None:
        self._true = starts.astype(self._space.dtype).reshape(-1, *self._space.shape)

    def controls(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        if not self._n_steps:
            self._held = values[:, self._real._held_columns]
            if self._includes_start:
                self._so_far = self._risks(slots, np.zeros(len(slots)), np.zeros(len(slots), dtype=bool))
        seen = self._true[slots]
        for noise, columns in self._noises:
            if type(noise) is ObservationNoise:
                seen = noise.disturb_observation(seen, values[:, columns].reshape(seen.shape))
        controls = self._decide(slots, self._controller.preprocess(seen.astype(self._space.dtype)))
        for noise, columns in self._noises:
            if type(noise) is ActionNoise:
                shape = -1, *noise._space.shape
                controls = noise.disturb_action(controls.reshape(shape), values[:, columns].reshape(shape))
        self._controls = self._flat(controls)  # type: ignore[arg-type]
        return self._controls

    def _decide(self, slots: np.ndarray, seen: Any) -> np.ndarray:
        controller = self._controller
        if controller.can_act_for(controller):
            try:
                return self._flat(controller.act_for([controller] * len(seen), seen))
            except CRASHES as error:
                as_crash(error)  # one by one shows the episode at fault
        return self._flat(self._each(slots, controller, np.zeros(self._channel.control_size), seen))

    @property
    def _includes_start(self) -> bool:
        return self._keeps_risk and self._scoring.includes_start

    def _risks(self, slots: np.ndarray, rewards: np.ndarray, terminated: np.ndarray) -> np.ndarray:
        columns: Any = self._true[slots], rewards.tolist(), terminated.tolist(), ({} for _ in slots)
        return np.array(self._each(slots, self._scoring.risk, np.nan, *columns))

    def arrive(
        self, slots: np.ndarray, after: np.ndarray, readings: np.ndarray, terminated: np.ndarray, truncated: bool
    ) -> Arrival:
        real = self._real
        self._true[slots] = after.reshape(-1, *self._space.shape)
        scores = self._risks(slots, readings[:, 0], terminated) if self._keeps_risk else readings[:, 1]
        if real.score_reduction in REDUCERS and (self._n_steps or self._includes_start):
            scores = REDUCERS[real.score_reduction](self._so_far[slots], scores)
        self._so_far[slots] = scores = np.where(np.isin(slots, list(self.errors)), np.nan, scores)
        self._n_steps += 1
        ended = terminated | np.isnan(scores) | (truncated or self._n_steps == real.horizon)
        n_controls, n_hidden = real.control_channel
        reports = np.hstack([self._controls[:, :n_controls], np.zeros((len(slots), n_hidden))])
        return self._observe(slots), np.where(ended, scores, 0.0), ended, reports

    def _observe(self, slots: np.ndarray) -> np.ndarray:
        so_far = self._so_far[slots]
        extras = np.full(len(slots), float(self._n_steps)), np.where(np.isfinite(so_far), so_far, 0.0)
        return np.column_stack([self._true[slots].reshape(len(slots), -1), self._held[slots], *extras])


def stand_ins_for(real: AdversarialWrapper, keeps_risk: bool) -> StandInGroup:
    return (StackedStandIns if StackedStandIns.suit(real) else SeparateStandIns)(real, keeps_risk)
