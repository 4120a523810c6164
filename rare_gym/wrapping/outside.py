"""Wrappers that lie outside a problem: those that end its episodes, and those that change what its nominal means."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise, takewhile
from typing import Any

import gymnasium as gym

from rare_gym.common.attributes import layers
from rare_gym.common.interface import ProblemError, as_number, checked_step
from rare_gym.wrapping.wrapper import NOT_YET_PAID, UNKNOWN_SCORE, UNPAID_SCORE, AdversarialWrapper

KEEPS_REWARDS = {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "Monitor"),
    *("FlattenObservation", "TransformObservation", "NormalizeObservation", "FrameStackObservation", "ClipAction"),
    *("VecCheckNan", "VecMonitor", "VecNormalize", "VecFrameStack", "VecTransposeImage", "VecVideoRecorder"),
    *("Wrapper", "VectorWrapper"),
}
STEPS_THAT_KEEP_REWARDS = (gym.Wrapper.step, gym.ObservationWrapper.step, gym.ActionWrapper.step)
CUT_SHORT = (
    "A wrapper outside the AdversarialWrapper, such as TimeLimit, ended the episode before the score was paid, and "
    "{} may change rewards on their way out. Give the limit to AdversarialWrapper as horizon=, or put it inside."
)
INFO_DROPPED = (
    "A wrapper outside the AdversarialWrapper replaces its info, which hides whether an episode was ended before its "
    "score was paid. Pass the info on, or give env as a function, and any step limit to AdversarialWrapper as horizon=."
)
OUT_OF_REACH = (
    "A wrapper outside the AdversarialWrapper, such as TimeLimit, ended the episode before its trajectory was scored, "
    "and this form of env keeps it out of reach. Give the limit to AdversarialWrapper as horizon=, or put it inside."
)
OTHER_MEANING = (
    "{wrapper} lies outside the environment that declares the nominal, so the nominal's {what} are not the outer "
    "environment's. Leave that wrapper out, or pass nominal= for the outer environment."
)


def scored_step(env: Any, action: Any, wrapper_names: Sequence[str] | None = None) -> tuple[Any, float, bool, Any]:
    """The observation, the reward, whether the episode ended and the info, with any score that is still owed paid.

    An environment in another process shows only its `wrapper_names`, outermost first.
    """
    observation, reward, terminated, truncated, info = checked_step(env, action)
    if not (terminated or truncated):
        return observation, as_number(reward, "reward"), False, info
    if wrapper_names is not None:
        return observation, last_reward_by_names(wrapper_names, as_number(reward, "reward"), info), True, info
    return observation, as_number(_last_reward(env, reward, info), "reward"), True, info


def _last_reward(env: gym.Env, reward: Any, info: Any) -> Any:
    stack = layers(env)
    outer = list(takewhile(lambda layer: not isinstance(layer, AdversarialWrapper), stack))
    score = stack[len(outer)].unpaid_score if len(outer) < len(stack) else _unpaid_in(info)
    if score is None:
        return reward
    if reward is NOT_YET_PAID and not any(isinstance(layer, gym.RewardWrapper) for layer in outer):
        return score
    for layer in reversed(outer):
        if type(layer).step is gym.RewardWrapper.step:
            score = layer.reward(score)
        elif type(layer).__name__ not in KEEPS_REWARDS and type(layer).step not in STEPS_THAT_KEEP_REWARDS:
            raise ProblemError(CUT_SHORT.format(type(layer).__name__))
    return score


def last_reward_by_names(wrapper_names: Sequence[str], reward: float, info: Any) -> float:
    unreported = not (isinstance(info, Mapping) and UNPAID_SCORE in info)
    if unreported and reward == 0 and AdversarialWrapper.__name__ in wrapper_names:
        raise ProblemError(INFO_DROPPED)
    if (score := _unpaid_in(info)) is None:
        return reward
    for name in _outside_the_problem(wrapper_names):
        if name not in KEEPS_REWARDS:
            raise ProblemError(CUT_SHORT.format(name))
    return float(score)


def _unpaid_in(info: Any) -> float | None:
    score = info.get(UNPAID_SCORE) if isinstance(info, Mapping) else None
    if score == UNKNOWN_SCORE:
        raise ProblemError(OUT_OF_REACH)
    return None if score is None or math.isnan(score) else score


def _outside_the_problem(wrapper_names: Sequence[str]) -> list[str]:
    return list(takewhile(lambda name: name != AdversarialWrapper.__name__, wrapper_names))


def refuse_changed_meaning(stack: Sequence[Any], state_dependent: bool) -> None:
    """For a nominal that one of these layers declares. It speaks of that layer's actions and observations."""
    for layer, inner in takewhile(lambda pair: not hasattr(pair[0], "nominal"), pairwise(stack)):
        name = type(layer).__name__
        acts = type(layer).step not in (gym.Wrapper.step, gym.vector.VectorWrapper.step)
        if acts and layer.action_space != inner.action_space and name != "ClipAction":
            raise ProblemError(OTHER_MEANING.format(wrapper=name, what="actions"))
        observes = isinstance(layer, gym.ObservationWrapper | gym.vector.VectorObservationWrapper)
        if state_dependent and (observes or layer.observation_space != inner.observation_space):
            raise ProblemError(OTHER_MEANING.format(wrapper=name, what="observations"))


def refuse_changed_meaning_by_names(wrapper_names: Sequence[str], changes_actions: bool, state_dependent: bool) -> None:
    """The same for an environment in another process. `changes_actions` says that it holds an ActionWrapper."""
    for name in _outside_the_problem(wrapper_names):
        if changes_actions and name not in KEEPS_REWARDS:
            raise ProblemError(OTHER_MEANING.format(wrapper=name, what="actions"))
        if state_dependent and "Observation" in name:
            raise ProblemError(OTHER_MEANING.format(wrapper=name, what="observations"))
