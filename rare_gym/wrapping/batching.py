"""One call of a controller for all the environments that run side by side."""

from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import Any

import gymnasium as gym

from rare_gym.common.attributes import is_stock_layer, layers
from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.common.interface import ProblemError
from rare_gym.wrapping.controllers import Controller
from rare_gym.wrapping.outside import KEEPS_REWARDS
from rare_gym.wrapping.wrapper import AdversarialWrapper

STEPS_THAT_KEEP_ACTIONS = (gym.Wrapper.step, gym.ObservationWrapper.step, gym.RewardWrapper.step)
KEEPS_ACTIONS = KEEPS_REWARDS - {"ClipAction"}


def batchable_wrappers(envs: Sequence[Any]) -> list[AdversarialWrapper]:
    """Each environment's wrapper, if the first one's controller can act for them all; else none."""
    wrappers = []
    for env in envs:
        wrappers.append(wrapper_in(env))
        if wrappers[-1] is None or not wrappers[0]._controller.can_act_for(wrappers[-1]._controller):
            return []
    return wrappers


def wrapper_in(env: Any) -> Any:
    """None unless each `step` of the environment is one of the wrapper's own, with the same action."""
    stack = layers(env)
    outer = list(takewhile(lambda layer: not isinstance(layer, AdversarialWrapper), stack))
    if len(outer) == len(stack) or any("step" in vars(layer) for layer in stack[: len(outer) + 1]):
        return None
    wrapper = stack[len(outer)]
    return wrapper if type(wrapper).step is AdversarialWrapper.step and all(map(_keeps_actions, outer)) else None


def _keeps_actions(layer: gym.Wrapper) -> bool:
    return type(layer).step in STEPS_THAT_KEEP_ACTIONS or (
        is_stock_layer(layer) and type(layer).__name__ in KEEPS_ACTIONS
    )


def decide_together(wrappers: Sequence[AdversarialWrapper], actions: Iterable[Any]) -> dict[int, Exception]:
    """Take each wrapper's next step as far as its control. Returns what any of them raised, by position."""
    errors = {}
    sensed = []
    for index, (wrapper, action) in enumerate(zip(wrappers, actions, strict=True)):
        try:
            sensed.append(wrapper._begin_step(action))
        except ProblemError:
            raise
        except CRASHES as error:
            errors[index] = as_crash(error)
    controllers = [wrapper._controller for index, wrapper in enumerate(wrappers) if index not in errors]
    if sensed and (controls := controls_together(controllers, [step.seen for step in sensed])) is not None:
        for step, control in zip(sensed, controls, strict=True):
            step.control = control
    return errors


def controls_together(controllers: Sequence[Controller], observations: Sequence[Any]) -> list[Any] | None:
    """None if the call raises. Each step then asks its own controller, which shows the episode at fault."""
    try:
        return controllers[0].act_for(controllers, observations)
    except ProblemError:
        raise
    except CRASHES as error:
        as_crash(error)
        return None
