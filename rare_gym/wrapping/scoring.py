"""The two ways to score an episode: by each step's risk, and by its whole trajectory."""

import math
import operator
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from rare_gym.flat import flatten_observations, observation_size
from rare_gym.interface import as_number, copied
from rare_gym.nominal.words import called
from rare_gym.validation import one_of
from rare_gym.wrapping.channel import CONTROL_SPACES, ControlChannel
from rare_gym.wrapping.history import MAX_SIZE, History
from rare_gym.wrapping.trajectory import Trajectory, stacked

Risk = Callable[[Any, float, bool, dict[str, Any]], float]
Score = Callable[[Trajectory], float]


def _last(previous: float, risk: float) -> float:
    return risk


REDUCERS: dict[str, Callable[[float, float], float]] = {"max": max, "sum": operator.add, "last": _last}
REDUCERS_IN_WORDS = {"max": "the highest", "sum": "the summed", "last": "the last"}
CHOICE = "risk=, a function of each step (obs, reward, terminated, info), or score=, a function of the whole trajectory"


class StepScore:
    """:ivar so_far: the score if the episode ended now."""

    past = np.empty(0)
    columns = np.empty((0, 0), dtype=np.intp)

    def __init__(self, risk: Risk, reduce: str) -> None:
        self._risk = risk
        self._reduce = REDUCERS[reduce]
        self.words = f"{REDUCERS_IN_WORDS[reduce]} risk of its steps{called(risk)}"

    def begin(self, observation: Any) -> None:
        self.so_far = 0.0
        self._is_first = True

    def add(self, observation: Any, control: Any, reward: float, terminated: bool, info: Any) -> None:
        risk = as_number(self._risk(copied(observation), reward, terminated, info), "risk")
        # max() would swallow a NaN.
        self.so_far = risk if self._is_first or math.isnan(risk) else self._reduce(self.so_far, risk)
        self._is_first = False

    def total(self) -> float:
        return self.so_far


class TrajectoryScore:
    """The function is called once, when the total is asked for. Until then `past` stands in for a score so far."""

    so_far = None

    def __init__(self, score: Score, env: gym.Env) -> None:
        self._score = score
        self._space = env.observation_space
        flat = isinstance(env.action_space, CONTROL_SPACES)
        self._controls = ControlChannel(math.prod(env.action_space.shape or ()) if flat else 0, 0)
        self._n_others = self._controls.control_size + 1
        n_observed = observation_size(self._space)
        self._follows_observations = n_observed + self._n_others <= MAX_SIZE
        self._history = History(n_observed * self._follows_observations + self._n_others)
        self.columns = self._history.columns
        self.words = f"a function of its whole trajectory{called(score)}"

    @property
    def past(self) -> np.ndarray:
        return self._history.values

    def begin(self, observation: Any) -> None:
        self._observations = [copied(observation)]
        self._steps: list[tuple[Any, float, dict[str, Any]]] = []
        self._history.begin(self._signals(observation, np.zeros(self._n_others)))

    def add(self, observation: Any, control: Any, reward: float, terminated: bool, info: Any) -> None:
        self._observations.append(copied(observation))
        self._steps.append((control, reward, copied(dict(info or {}))))
        self._terminated = bool(terminated)
        self._total: float | None = None
        self._history.add(self._signals(observation, np.append(self._controls.flatten(control), reward)))

    def _signals(self, observation: Any, others: np.ndarray) -> np.ndarray:
        if not self._follows_observations:
            return others
        return np.concatenate([flatten_observations(self._space, [observation])[0], others])

    def total(self) -> float:
        if self._total is None:
            controls, rewards, infos = map(list, zip(*self._steps, strict=True))
            parts = stacked(self._observations), stacked(controls), np.array(rewards), infos, self._terminated
            self._total = as_number(self._score(Trajectory(*parts)), "score")
        return self._total


def scoring_for(env: gym.Env, risk: Risk | None, reduce: str, score: Score | None) -> StepScore | TrajectoryScore:
    one_of("reduce", reduce, tuple(REDUCERS))
    if score is None:
        if risk is None:
            raise TypeError(f"Nothing says how near an episode comes to failure. Give {CHOICE}.")
        if not callable(risk):
            raise TypeError(f"risk must be a function of (obs, reward, terminated, info), got {risk!r}.")
        return StepScore(risk, reduce)
    if risk is not None:
        raise ValueError(f"Give either {CHOICE}, but not both.")
    if not callable(score):
        raise TypeError(f"score must be a function of a trajectory, got {score!r}.")
    if reduce != "max":
        raise ValueError("reduce combines the values of risk, and score gives only one. Leave reduce out.")
    return TrajectoryScore(score, env)
