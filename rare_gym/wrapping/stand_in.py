"""An `AdversarialWrapper` without its environment: the true controller, disturbances and risk, around any plant."""

import copy
from contextlib import suppress
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from rare_gym.common.attributes import layers
from rare_gym.common.flat import numeric_entries, observation_size, unflatten_observation
from rare_gym.wrapping.batching import wrapper_in
from rare_gym.wrapping.channel import CONTROL_SPACES, REPORT
from rare_gym.wrapping.disturbances import InitialState, SiteDraws, overrides
from rare_gym.wrapping.scoring import StepScore
from rare_gym.wrapping.wrapper import AdversarialWrapper

MAX_OBSERVED = 100
MAX_RESET_DRAWS = 4  # that are taken for parameters too; more would swamp a fit
CANNOT_LEARN = 'surrogate="learned" cannot learn this problem: {}. Give a cheap model of your own as surrogate=.'
HOOKS = ("disturb_episode", "disturb_environment")


def learnable_wrapper(env: Any) -> AdversarialWrapper:
    """The one around the plant, or an error that says why there is nothing to learn."""
    stack = layers(env)
    if not any(isinstance(layer, AdversarialWrapper) for layer in stack):
        why = "it is no AdversarialWrapper or LimitState, given by itself or by a function, so its parts are not known"
        raise ValueError(CANNOT_LEARN.format(why))
    wrapper = wrapper_in(env)
    outer = stack[: stack.index(wrapper)] if wrapper else []
    if wrapper is None or any(isinstance(layer, gym.ObservationWrapper | gym.RewardWrapper) for layer in outer):
        raise ValueError(CANNOT_LEARN.format("a subclass of AdversarialWrapper, or a wrapper outside it, changes it"))
    space = wrapper.env.observation_space
    if not _is_continuous(space) or observation_size(space) > MAX_OBSERVED:
        raise ValueError(CANNOT_LEARN.format(f"its observation is not up to {MAX_OBSERVED} real numbers, but {space}"))
    if not isinstance(wrapper.env.action_space, CONTROL_SPACES):
        raise ValueError(CANNOT_LEARN.format(f"its control is no array, but {wrapper.env.action_space}"))
    return wrapper


def _is_continuous(space: spaces.Space) -> bool:
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return all(_is_continuous(part) for _, part in numeric_entries(space))
    return isinstance(space, spaces.Box) and space.dtype.kind == "f"


def plant_inputs(wrapper: AdversarialWrapper) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of the action's coordinates act on the plant's start, which on each of its steps, and which are its own."""
    disturbances, joint = wrapper._disturbances, wrapper._joint
    at_reset = joint.is_served & joint.once_per_episode
    sets_start = np.array([isinstance(one, InitialState) for one in disturbances])[joint.owners] | at_reset
    acts = [isinstance(one, SiteDraws) or any(overrides(one, hook) for hook in HOOKS) for one in disturbances]
    on_steps = np.array(acts)[joint.owners] & ~(at_reset & (at_reset.sum() > MAX_RESET_DRAWS))
    return joint.once_per_episode & sets_start.any(), on_steps, joint.is_served


class _NoEnvironment(gym.Env):
    """For a disturbance, which must not reach the simulator. It may read its plain numbers, such as a time step."""

    def __init__(self, env: gym.Env) -> None:
        vars(self).update({name: value for name, value in vars(env.unwrapped).items() if isinstance(value, Real)})
        self.observation_space, self.action_space = env.observation_space, env.action_space


class _NoHooks:
    def before_step(self, *_: Any) -> None:
        """What they would do to the plant is the model's to predict."""


class StandIn(AdversarialWrapper):
    """A step has two halves, so that one call of a model can serve many: `control`, and then `arrive`.

    :param keeps_risk: else `arrive` is told the risk.
    """

    def __init__(self, real: AdversarialWrapper, keeps_risk: bool) -> None:
        vars(self).update(vars(real))
        self.env = _NoEnvironment(real.env)
        self._controller = real._controller.twin()
        shared = {id(one.distribution): one.distribution for one in real._stateful}  # which are slow to copy
        self._stateful = copy.deepcopy(real._stateful, shared | {id(layer): self.env for layer in layers(real)})
        own = dict(zip(map(id, real._stateful), self._stateful, strict=True))
        self._disturbances = [own.get(id(one), one) for one in real._disturbances]
        self._hooks = _NoHooks()  # type: ignore[assignment]
        self._n_hidden = 0 if real._serving is None else real._serving.n_hidden
        self._serving = None
        self._scoring = real._scoring.twin()
        self._risk = 0.0
        if not keeps_risk and isinstance(self._scoring, StepScore):
            self._scoring.replace_risk(lambda *_: self._risk)
        self._box = self._true_space if self._true_is_box else None

    @property
    def acts_in_batches(self) -> bool:
        return self._controller.can_act_for(self._controller)

    @property
    def risk_keeps_state(self) -> bool:
        return bool(getattr(self._scoring.risk, "keeps_state", False))

    def _observation_from(self, row: np.ndarray) -> Any:
        if self._box is None:
            return unflatten_observation(self._true_space, row)
        return row.astype(self._box.dtype).reshape(self._box.shape)

    def begin(self, start: np.ndarray) -> np.ndarray:
        """The wrapper's observation, as `reset` would give it."""
        self._controller.reset()
        for disturbance in self._stateful:
            with suppress(Exception):  # it may reach into the simulator
                disturbance.reset(self.env)
        self.move_start(start)
        self._clear()
        return self._observe()

    def move_start(self, start: np.ndarray) -> None:
        self._begin_at(self._observation_from(start), {})

    def _start(self, pairs: Any) -> None:
        self._scoring.start(self._true_observation, {})

    def control(self, action: Any) -> Any:
        control = self._control(action)
        self._reported = self._report(control)
        self._given_control = control
        return control

    def arrive(
        self, observation: np.ndarray, reward: float, risk: float, terminated: bool, truncated: bool
    ) -> tuple[np.ndarray, float, bool, np.ndarray | None]:
        """The wrapper's observation and reward, whether the episode has ended, and the report."""
        self._risk = risk
        if self._n_hidden and self.control_channel.memory_size:
            self._reported.append(np.zeros(self._n_hidden))  # a proposal ignores what never varied in its training
        result = self._observation_from(observation), reward, terminated, truncated, None
        seen, paid, terminated, truncated, info = self._end_step(result, self._given_control, self._reported)
        return seen, paid, terminated or truncated, info.get(REPORT)

    def rescored(self, start: np.ndarray, steps: Any) -> tuple[list[float], float]:
        """The risks and the score of an episode, from each step's observation, control, reward and termination."""
        self._scoring.begin(first := self._observation_from(start))
        self._scoring.start(first, {})
        risks = []
        for observation, control, reward, terminated in steps:
            self._scoring.add(self._observation_from(observation), control, reward, bool(terminated), {})
            risks.append(self._scoring.latest)
        return risks, self._scoring.total()
