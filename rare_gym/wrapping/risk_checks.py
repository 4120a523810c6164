"""Signs that `risk` does not see what the plant does: a start that it misses, or wrappers in between."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from rare_gym.common.attributes import layers
from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.common.flat import flatten_observations, unflatten_observation
from rare_gym.common.interface import as_number, checked_step, copied
from rare_gym.wrapping.snapshots import changed_paths, snapshot

WATCHED_CALLS = 4  # of a risk, to see whether it keeps a state
FREE_LOOKS = 200  # by each check; after these, one for so many steps, since a user's code may be costly:
STEPS_A_LOOK = 16
ROUNDING = 1e-5  # relative; a wrapper may cast to float32
STEPS_THAT_ONLY_PASS_ON = (
    gym.Wrapper.step,
    gym.ActionWrapper.step,
    gym.wrappers.TimeLimit.step,
    gym.wrappers.OrderEnforcing.step,
    gym.wrappers.PassiveEnvChecker.step,
)
START_FAILS = (
    "At the start of some episodes the risk is already above the threshold. But risk is called only after each step, "
    "so an episode that recovers at once counts as safe. Give AdversarialWrapper include_start=True to count the "
    "start, or include_start=False if it is not to count."
)
ALTERED = (
    "{wrapper} lies inside the AdversarialWrapper and {effect}, so the score is not of the plant's true state. If it "
    "is there for the controller alone, do its work in the controller, or score the true state from info or "
    "env.unwrapped."
)


class WatchedRisk:
    """A user's risk. The checks may call it once more only if its first calls changed nothing that it can reach."""

    def __init__(self, risk: Any) -> None:
        self._risk = risk
        self._n_calls = 0
        self.keeps_state = False

    @property
    def may_be_asked(self) -> bool:
        return self._n_calls >= WATCHED_CALLS and not self.keeps_state

    def __call__(self, observation: Any, reward: float, terminated: bool, info: Any) -> float:
        before = snapshot(self._risk) if self._n_calls < WATCHED_CALLS else None
        value = as_number(self._risk(copied(observation), reward, terminated, info), "risk")
        if before is not None:
            self._n_calls += 1
            self.keeps_state |= bool(changed_paths(before, snapshot(self._risk)))
        return value

    def asked(self, observation: Any, reward: float, terminated: bool, info: Any) -> float:
        """NaN where it cannot say, as for an info that lacks what it reads."""
        try:
            return self(observation, reward, terminated, dict(info or {}))
        except CRASHES as error:
            as_crash(error)
            return math.nan


class StartCheck:
    """:ivar highest: the highest risk of a start that was its episode's worst moment."""

    def __init__(self, risk: WatchedRisk) -> None:
        self._risk = risk
        self._n_looks = self._n_steps = 0
        self._start = math.nan
        self.highest = -math.inf

    def begin(self, observation: Any, info: Any) -> None:
        self._start = math.nan
        if self._risk.may_be_asked and self._n_looks < FREE_LOOKS + self._n_steps // STEPS_A_LOOK:
            self._n_looks += 1
            # A start has no reward, and a risk that reads one then says nothing.
            self._start = self._risk.asked(observation, math.nan, False, info)

    def end(self, score: float, n_steps: int) -> None:
        self._n_steps += n_steps
        if self._start > max(score, self.highest):
            self.highest = self._start
        self._start = math.nan


class _Seen(NamedTuple):
    values: np.ndarray  # of the observation
    reward: float

    @classmethod
    def of(cls, space: gym.Space, result: Any) -> "_Seen":
        return cls(flatten_observations(space, [result[0]])[0], as_number(result[1], "reward"))


class _Tap:
    """Stands in for a layer's `step`, and notes what it returns."""

    def __init__(self, layer: gym.Env) -> None:
        self._step = layer.step
        self._space = layer.observation_space
        self.seen: list[_Seen] = []

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        result = self._step(*args, **keywords)
        with suppress(Exception):
            self.seen.append(_Seen.of(self._space, result))
        return result


@contextmanager
def _tapped(inner: list[gym.Env]) -> Iterator[list[_Tap]]:
    own_steps = [vars(layer).get("step") for layer in inner]
    taps = list(map(_Tap, inner))
    try:
        for layer, tap in zip(inner, taps, strict=True):
            vars(layer)["step"] = tap
        yield taps
    finally:
        for layer, own in zip(inner, own_steps, strict=True):
            vars(layer).pop("step", None)
            vars(layer).update({} if own is None else {"step": own})


class InnerWrapperCheck:
    """Compares what goes into each wrapper between the plant and `risk` with what comes out.

    :param risk: tells whether a difference matters. Without one that may be asked, any in the observation does.
    :param every_step_counts: whether steps that a wrapper hides could hold the score.
    """

    def __init__(self, env: gym.Env, risk: WatchedRisk | None, every_step_counts: bool) -> None:
        self._wrappers = [one for one in layers(env)[:-1] if type(one).step not in STEPS_THAT_ONLY_PASS_ON]
        self._risk = risk
        self._every_step_counts = every_step_counts
        self._n_steps = 0
        self.finding = ""

    def step(self, env: gym.Env, control: Any) -> tuple[Any, Any, Any, Any, Any]:
        self._n_steps += 1
        if not self._wrappers or self.finding or (self._n_steps > FREE_LOOKS and self._n_steps % STEPS_A_LOOK):
            return checked_step(env, control)
        with _tapped([wrapper.env for wrapper in self._wrappers]) as taps:
            result = checked_step(env, control)
        with suppress(Exception), np.errstate(all="ignore"):  # a check must not end an episode
            self._compare(env.observation_space, result, [tap.seen for tap in taps])
        return result

    def _compare(self, space: gym.Space, result: Any, inner: list[list[_Seen]]) -> None:
        stages = [[_Seen.of(space, result)], *inner]
        for wrapper, (out, into) in zip(self._wrappers, pairwise(stages), strict=True):
            if len(into) > len(out) and self._every_step_counts:
                effect = "hides some of the plant's steps"
            elif not _carries(out[-1].values, into[-1].values):
                effect = "delays or alters the observation"
            elif not math.isclose(out[-1].reward, into[-1].reward, rel_tol=ROUNDING) and len(into) == len(out):
                effect = "alters the reward"
            else:
                continue
            if effect.startswith("hides") or self._matters(space, result, stages[0][0], stages[-1][-1]):
                self.finding = ALTERED.format(wrapper=type(wrapper).__name__, effect=effect)
                return

    def _matters(self, space: gym.Space, result: Any, given: _Seen, true: _Seen) -> bool:
        risk = self._risk
        if risk is None or risk.keeps_state or len(given.values) % len(true.values):
            return not _carries(given.values, true.values)
        if not risk.may_be_asked:
            return False
        unaltered = unflatten_observation(space, np.resize(true.values, len(given.values)))
        as_given = risk.asked(result[0], given.reward, result[2], result[4])
        as_true = risk.asked(unaltered, true.reward, result[2], result[4])
        return not (math.isnan(as_given) or math.isclose(as_given, as_true, rel_tol=10 * ROUNDING))


def _carries(out: np.ndarray, into: np.ndarray) -> bool:
    """Whether the values come out as they went in, with some left out or a clock added. A stack holds older ones."""
    if len(out) == len(into):
        return np.allclose(out, into, ROUNDING, 0.0, equal_nan=True)
    if len(out) > len(into):
        return _carries(out[: len(into)], into)
    return bool(np.isin(out.astype(np.float32), into.astype(np.float32)).all())
