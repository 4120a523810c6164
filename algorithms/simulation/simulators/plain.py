"""One small interface over plain, batched and vector environments.

Episodes run in *waves*: up to `width` of them start together, and the wave lasts until all have ended.
So no episode is cut off or preferred for being short, and autoreset never touches one that counts.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from algorithms.simulation.factory import EnvMaker
from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.common.flat import flatten_observations, observation_size
from rare_gym.common.interface import ProblemError, checked_reset
from rare_gym.wrapping.batching import batchable_wrappers, decide_together
from rare_gym.wrapping.channel import report_in
from rare_gym.wrapping.outside import scored_step
from rare_gym.wrapping.wrapper import UNKNOWN_SCORE, UNPAID_SCORE

Step = tuple[np.ndarray, np.ndarray, np.ndarray]  # flat observations, rewards, and which episodes ended


class Simulator(ABC):
    """An episode that raises ends with a reward of NaN, and `errors` holds its exception until the next wave."""

    width: int
    errors: dict[int, Exception]
    survives_errors = False  # whether the other episodes, and later ones, can go on after an exception
    steps_one_by_one = False  # whether a wave of one episode costs only that episode's steps
    takes_any_seeds = True  # else only consecutive ones
    seeds_each_slot = False  # whether an episode's randomness comes from its own seed alone, in whichever slot
    resets_are_batched = False  # whether looking at many starts costs next to nothing

    @property
    def widest(self) -> int:
        """The most episodes that `begin` can take."""
        return self.width

    @abstractmethod
    def begin(self, seeds: np.ndarray) -> np.ndarray:
        """Start an episode in each of the first slots, one for each seed."""

    @abstractmethod
    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        """Step the slots still running. An ended episode gives its own last observation."""

    def fill_idle_slots_by(self, actions_at: Callable[[np.ndarray], np.ndarray]) -> None:  # noqa: B027
        """From observations to actions, for slots that must step though no episode of theirs counts."""

    def reports(self, slots: np.ndarray) -> list[np.ndarray | None]:
        """What each wrapper said of its controller in the last step, if anything."""
        return [None] * len(slots)

    def distrust(self, slot: int) -> None:  # noqa: B027
        """The slot's episode was undecided, and may have left its environment broken."""


class PlainSimulator(Simulator):
    """Plain environments side by side. With `make_env`, one that may be broken is made again before its next episode.

    :param width_chosen: the user asked for this many.
    :ivar mirror: another list of the first environments, which is kept up to date.
    """

    survives_errors = steps_one_by_one = seeds_each_slot = True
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
        self.n_rebuilt = 0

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

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        self.errors = {}
        for slot in sorted(self._distrusted.intersection(range(len(seeds)))):
            self._rebuild(slot)
        self._batchable = batchable_wrappers(self.envs[: len(seeds)])
        first = list(self._map(self._reset, range(len(seeds)), seeds.tolist()))
        self._latest = np.empty((len(seeds), len(self._stand_in)))
        if started := [slot for slot in range(len(seeds)) if slot not in self.errors]:
            self._latest[started] = flatten_observations(self._space, [first[slot] for slot in started])
            self._stand_in = self._latest[started[0]].copy()
        self._latest[list(self.errors)] = self._stand_in
        return self._latest.copy()

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        if self._batchable:
            self._decide(slots.tolist(), actions)
        observations, rewards, ended, self._infos = zip(*self._map(self._step, slots.tolist(), actions), strict=True)
        stepped = slots
        if self.errors:
            rows = [row for row, slot in enumerate(slots.tolist()) if slot not in self.errors]
            stepped = slots[rows]
            observations = tuple(observations[row] for row in rows)
        if observations:
            self._latest[stepped] = flatten_observations(self._space, observations)
        return self._latest[slots], np.array(rewards), np.array(ended)

    def reports(self, slots: np.ndarray) -> list[np.ndarray | None]:
        return list(map(report_in, self._infos))

    def _decide(self, slots: list[int], actions: np.ndarray) -> None:
        rows = [row for row, slot in enumerate(slots) if slot not in self.errors]
        errors = decide_together([self._batchable[slots[row]] for row in rows], actions[rows])
        self.errors |= {slots[rows[index]]: error for index, error in errors.items()}

    def _reset(self, slot: int, seed: int) -> Any:
        try:
            return checked_reset(self.envs[slot], seed=seed)[0]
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


class _SubprocessEnv:
    def __init__(self, venv: VecEnv, index: int, owes_scores: bool) -> None:
        self._venv = venv
        self._index = index
        self._owes_scores = owes_scores
        self.observation_space = venv.observation_space

    def reset(self, seed: int) -> Any:
        return self._venv.env_method("reset", seed=seed, indices=self._index)[0]

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self._venv.env_method("step", action, indices=self._index)[0]
        untold = (info or {}).get(UNPAID_SCORE, UNKNOWN_SCORE) == UNKNOWN_SCORE
        if self._owes_scores and (terminated or truncated) and untold:
            owed = self._venv.get_attr("unpaid_score", self._index)[0]
            info = {UNPAID_SCORE: owed}
            reward = owed if owed is not None and np.isnan(owed) else reward  # in an info, NaN means paid
        return observation, reward, terminated, truncated, info


class SubprocessSimulator(PlainSimulator):
    """A SubprocVecEnv, whose own `step` would step every process, needed or not. A thread waits on each instead."""

    survives_errors = False

    def __init__(self, venv: VecEnv, wrapper_names: list[str]) -> None:
        owes_scores = venv.has_attr("control_channel")  # since to ask for the score would compute it
        super().__init__([_SubprocessEnv(venv, index, owes_scores) for index in range(venv.num_envs)])
        self._threads = ThreadPoolExecutor(venv.num_envs)
        self._map = self._threads.map
        self._wrapper_names = wrapper_names
