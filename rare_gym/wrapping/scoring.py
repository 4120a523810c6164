"""The two ways to score an episode: by each step's risk, and by its whole trajectory."""

import copy
import math
import operator
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from rare_gym.common.flat import flatten_observations, observation_size
from rare_gym.common.interface import ProblemError, as_number
from rare_gym.common.validation import one_of
from rare_gym.nominal.words import called
from rare_gym.wrapping.channel import CONTROL_SPACES, ControlChannel
from rare_gym.wrapping.history import MAX_SIZE, History
from rare_gym.wrapping.keeping import KeptInfo, kept
from rare_gym.wrapping.risk_checks import StartCheck, WatchedRisk
from rare_gym.wrapping.trajectory import Trajectory, stacked

Risk = Callable[[Any, float, bool, dict[str, Any]], float]
Score = Callable[[Trajectory], float]


def _last(previous: float, risk: float) -> float:
    return risk


REDUCERS: dict[str, Callable[[float, float], float]] = {"max": max, "sum": operator.add, "last": _last}
REDUCERS_IN_WORDS = {"max": "the highest", "sum": "the summed", "last": "the last"}
CHOICE = "risk=, a function of each step (obs, reward, terminated, info), or score=, a function of the whole trajectory"
NO_INFO_AT_START = (
    "With include_start=True, risk is also called at the start, where it found no {}. Its info there is that of reset, "
    "and empty after an InitialState: read the observation, or use info.get."
)


class StepScore:
    """:ivar so_far: the score if the episode ended now."""

    past = np.empty(0)
    columns = np.empty((0, 0), dtype=np.intp)

    def __init__(self, risk: Risk, reduce: str, include_start: bool | None) -> None:
        self.risk = WatchedRisk(risk)
        self._reduce = REDUCERS[reduce]
        self.includes_start = bool(include_start)
        self._start_check = StartCheck(self.risk) if include_start is None and reduce == "max" else None
        self.so_far = 0.0
        self.latest = 0.0
        self._n_risks = 0
        moments = "its start and its steps" if include_start else "its steps"
        self.words = f"{REDUCERS_IN_WORDS[reduce]} risk of {moments}{called(risk)}"

    def twin(self) -> "StepScore":
        """For another environment, whose starts need no check."""
        twin = copy.copy(self)
        twin._start_check = None
        return twin

    def replace_risk(self, risk: Any) -> None:
        """By one that knows nothing of the start."""
        self.risk, self.includes_start = risk, False

    @property
    def highest_start(self) -> float:
        """Of the risks at a start that were above their episode's score."""
        self._end_start_check()
        return -math.inf if self._start_check is None else self._start_check.highest

    def _end_start_check(self) -> None:
        if self._start_check is not None and self._n_risks:
            self._start_check.end(self.so_far, self._n_risks)

    def begin(self, observation: Any) -> None:
        self._end_start_check()
        self.so_far = 0.0
        self._n_risks = 0

    def start(self, observation: Any, info: Any) -> None:
        """Just before the first step, when the start is settled."""
        if self._start_check is not None:
            self._start_check.begin(observation, info)
        elif self.includes_start:
            try:
                self.add(observation, None, 0.0, False, info)
            except KeyError as error:
                raise ProblemError(NO_INFO_AT_START.format(error)) from error

    def add(self, observation: Any, control: Any, reward: float, terminated: bool, info: Any) -> None:
        self.latest = risk = self.risk(observation, reward, terminated, info)
        # max() would swallow a NaN.
        self.so_far = risk if not self._n_risks or math.isnan(risk) else self._reduce(self.so_far, risk)
        self._n_risks += 1

    def total(self) -> float:
        return self.so_far


class TrajectoryScore:
    """The function is called once, when the total is asked for. Until then `past` stands in for a score so far."""

    so_far = risk = None
    latest = 0.0
    highest_start = -math.inf

    def __init__(self, score: Score, env: gym.Env) -> None:
        self._score = score
        self._env = env
        self._space = env.observation_space
        flat = isinstance(env.action_space, CONTROL_SPACES)
        self._controls = ControlChannel(math.prod(env.action_space.shape or ()) if flat else 0, 0)
        self._n_others = self._controls.control_size + 1
        n_observed = observation_size(self._space)
        self._follows_observations = n_observed + self._n_others <= MAX_SIZE
        self._history = History(n_observed * self._follows_observations + self._n_others)
        self.columns = self._history.columns
        self.words = f"a function of its whole trajectory{called(score)}"

    def twin(self) -> "TrajectoryScore":
        twin = copy.copy(self)
        twin._history = copy.copy(self._history)
        return twin

    @property
    def past(self) -> np.ndarray:
        return self._history.values

    def begin(self, observation: Any) -> None:
        self._observations = [kept(observation, self._env)]
        self._steps: list[tuple[Any, float, KeptInfo]] = []
        self._history.begin(self._signals(observation, np.zeros(self._n_others)))

    def start(self, observation: Any, info: Any) -> None:
        """A trajectory holds its start already."""

    def add(self, observation: Any, control: Any, reward: float, terminated: bool, info: Any) -> None:
        self._observations.append(kept(observation, self._env))
        self._steps.append((control, reward, KeptInfo(info, self._env)))
        self._terminated = bool(terminated)
        self._total: float | None = None
        self._history.add(self._signals(observation, np.append(self._controls.flatten(control), reward)))

    def _signals(self, observation: Any, others: np.ndarray) -> np.ndarray:
        if not self._follows_observations:
            return others
        return np.concatenate([flatten_observations(self._space, [observation])[0], others])

    def total(self) -> float:
        if self._total is None:
            controls, rewards, kept_infos = map(list, zip(*self._steps, strict=True))
            infos = [info.restored() for info in kept_infos]
            parts = stacked(self._observations), stacked(controls), np.array(rewards), infos, self._terminated
            self._total = as_number(self._score(Trajectory(*parts)), "score")
        return self._total


def scoring_for(
    env: gym.Env, risk: Risk | None, reduce: str, score: Score | None, include_start: bool | None
) -> StepScore | TrajectoryScore:
    one_of("reduce", reduce, tuple(REDUCERS))
    one_of("include_start", include_start, (None, False, True))
    if include_start and reduce == "last":
        raise ValueError('With reduce="last" only the last step counts, so leave include_start out.')
    if score is None:
        if risk is None:
            raise TypeError(f"Nothing says how near an episode comes to failure. Give {CHOICE}.")
        if not callable(risk):
            raise TypeError(f"risk must be a function of (obs, reward, terminated, info), got {risk!r}.")
        return StepScore(risk, reduce, include_start)
    if risk is not None:
        raise ValueError(f"Give either {CHOICE}, but not both.")
    if not callable(score):
        raise TypeError(f"score must be a function of a trajectory, got {score!r}.")
    if reduce != "max":
        raise ValueError("reduce combines the values of risk, and score gives only one. Leave reduce out.")
    if include_start is not None:
        raise ValueError("A trajectory's first observation is its start, so with score= leave include_start out.")
    return TrajectoryScore(score, env)
