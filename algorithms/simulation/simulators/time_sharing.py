"""A wave on fewer environments than it has episodes."""

import numpy as np

from algorithms.simulation.simulators.base import Simulator, Step
from rare_gym.common.interface import ProblemError

ROUNDING = 1e-4  # relative; a network controller rounds otherwise in a batch of another size
NOT_REPEATED = (
    "The run owes episodes that ran {0} side by side. With fewer environments they must be replayed, and this "
    "simulator does not repeat them. Give env as a function, with n_envs={0}."
)


def fits(simulator: Simulator, seeds: np.ndarray) -> bool:
    return len(seeds) <= simulator.widest and (simulator.takes_any_seeds or bool((np.diff(seeds) == 1).all()))


class TimeSharedSimulator(Simulator):
    """Replays each episode up to every step. That is slow, but a wave's episodes share one stream of draws.

    So only in lockstep do they come out as they did, and those that a run owes must.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._at_once = simulator.widest if simulator.takes_any_seeds else 1
        self.survives_errors = simulator.survives_errors

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        self.width = len(seeds)
        self.errors = {}
        self._seeds = seeds
        self._past: list[tuple[np.ndarray, np.ndarray]] = []
        parts = []
        for group in self._groups(np.arange(len(seeds))):
            parts.append(self._simulator.begin(seeds[group]))
            self._take_errors(group)
        self._latest = np.concatenate(parts)
        return self._latest.copy()

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        steps = []
        self._reports: list[np.ndarray | None] = []
        for group in self._groups(slots):
            self._replay(group)
            own = np.arange(len(group))
            steps.append(self._simulator.step(own, actions[slots.searchsorted(group)]))
            self._reports.extend(self._simulator.reports(own))
            self._take_errors(group)
            for slot in np.flatnonzero(np.isnan(steps[-1][1])).tolist():
                self._simulator.distrust(slot)
        observations, rewards, ended = map(np.concatenate, zip(*steps, strict=True))
        self._past.append((slots, actions))
        self._latest[slots] = observations
        return observations, rewards, ended

    def reports(self, slots: np.ndarray) -> list[np.ndarray | None]:
        return self._reports

    def _groups(self, slots: np.ndarray) -> list[np.ndarray]:
        return [slots[first : first + self._at_once] for first in range(0, len(slots), self._at_once)]

    def _take_errors(self, group: np.ndarray) -> None:
        for slot, error in self._simulator.errors.items():
            self.errors[int(group[slot])] = error
            self._simulator.distrust(slot)

    def _replay(self, group: np.ndarray) -> None:
        seen = self._simulator.begin(self._seeds[group])
        for slots, actions in self._past:
            seen, _, ended = self._simulator.step(np.arange(len(group)), actions[slots.searchsorted(group)])
            if ended.any():
                raise ProblemError(NOT_REPEATED.format(self.width))
        sizes = np.nan_to_num(np.abs(self._latest), posinf=0.0).max(axis=0)
        alike = np.isclose(seen, self._latest[group], ROUNDING, ROUNDING * sizes, equal_nan=True).all(axis=1)
        if not (alike | np.isin(group, list(self.errors))).all():
            raise ProblemError(NOT_REPEATED.format(self.width))
