"""Turns an environment, its controller and a noise model into a problem."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from rare_gym.common.attributes import find_attribute
from rare_gym.common.flat import flatten_observations, observation_size
from rare_gym.common.interface import as_number, checked_reset, copied, refuse_old_gym
from rare_gym.common.labels import Account, names_given
from rare_gym.common.validation import count, finite, one_of
from rare_gym.nominal.fixed import FixedNominal
from rare_gym.nominal.words import in_words
from rare_gym.wrapping.audit import Audit
from rare_gym.wrapping.channel import REPORT, channel_of
from rare_gym.wrapping.controllers import Controller
from rare_gym.wrapping.disturbances import Disturbance, ObservationNoise, overrides, own_state
from rare_gym.wrapping.history import Past
from rare_gym.wrapping.hooks import EnvironmentHooks
from rare_gym.wrapping.joint import JointDisturbance
from rare_gym.wrapping.memory import memory_of
from rare_gym.wrapping.own_draws import serving_for
from rare_gym.wrapping.plant_log import PlantLog
from rare_gym.wrapping.risk_checks import InnerWrapperCheck
from rare_gym.wrapping.scoring import Risk, Score, scoring_for
from rare_gym.wrapping.sharing import unshared

# A wrapper further out may end the episode first. The info says what is owed (NaN once it is paid), and this very
# object as the reward shows that nothing on the way out would have changed the payment.
UNPAID_SCORE = "rare_gym_unpaid_score"
NOT_YET_PAID = float("0")
UNKNOWN_SCORE = -sys.float_info.max  # owed, but a trajectory's score is not worked out until it is asked for


@dataclass(slots=True)
class BegunStep:
    pairs: list[tuple[Disturbance, Any]]  # each with its value
    seen: Any
    control: Any = None  # until the controller has been asked


class AdversarialWrapper(gym.Wrapper):
    """The action becomes the disturbance, and the return becomes the risk score.

    The observation is the true one, flattened, then any values held for the episode, with `score` a summary of the
    past, the number of steps taken and the score so far. The score is paid as the last reward.

    :param controller: a function of the observation, an SB3 model, a torch module, or an object with `reset()` and
        `__call__(obs)`, `act(obs)` or `predict(obs)`. It sees the disturbed observation.
    :param disturbance: a `Disturbance`, or several, applied in order. `SimulatorNoise()` is the simulator's own.
    :param risk: `risk(obs, reward, terminated, info)`, called after each step with the true observation.
    :param threshold: an episode fails when its score is above this.
    :param reduce: how the steps' risks make the score: "max", "sum" or "last".
    :param horizon: the most steps an episode takes, if the environment does not end it sooner.
    :param vec_normalize: the `VecNormalize` that the controller was trained with, if the model does not hold it.
    :param vectorized: the controller takes stacked observations and returns an action for each, so that one call can
        serve all environments. It must depend on them alone. SB3's own models need no telling.
    :param score: in place of `risk`: `score(trajectory)`, called once with a `Trajectory` when the episode ends.
    :param include_start: also call `risk` at the start, with a reward of 0. By default it is not called there, and a
        start that already fails gets a warning; False says that this is meant.
    """

    plant_log: PlantLog | None = None  # set by whoever learns the plant

    def __init__(
        self,
        env: gym.Env,
        controller: Any,
        disturbance: Disturbance | Sequence[Disturbance],
        risk: Risk | None = None,
        threshold: float | None = None,
        reduce: str = "max",
        horizon: int | None = None,
        vec_normalize: Any = None,
        vectorized: bool = False,
        score: Score | None = None,
        include_start: bool | None = None,
    ) -> None:
        refuse_old_gym(env)
        if not isinstance(env, gym.Env):
            raise TypeError(f"AdversarialWrapper wraps one gymnasium.Env, such as gymnasium.make(id); got {env!r}.")
        super().__init__(env)
        self._scoring = scoring_for(env, risk, reduce, score, include_start)
        self.score_reduction = reduce if score is None else "score"
        self._given = list(disturbance) if isinstance(disturbance, Sequence) else [disturbance]
        if not self._given or not all(isinstance(item, Disturbance) for item in self._given):
            raise TypeError(
                "disturbance must be a rare_gym.Disturbance, such as rare_gym.ObservationNoise(distribution), "
                f"or a list of them; got {disturbance!r}."
            )
        self.failure_threshold = None if threshold is None else finite("threshold", threshold)
        self.horizon = None if horizon is None else count("horizon", horizon)
        one_of("vectorized", vectorized, (False, True))
        self._controller = Controller(controller, env, vec_normalize, any(map(_may_reshape, self._given)), vectorized)
        self._inner_wrappers = InnerWrapperCheck(env, self._scoring.risk, every_step_counts=reduce != "last")
        disturbances = [unshared(item, self) for item in self._given]
        self._serving = serving_for(disturbances, env)
        self.noise_dealer = None if self._serving is None else self._serving.dealer
        self._take_on(disturbances)
        if self._serving is not None:
            self._take_on(self._serving.with_draws_found(disturbances, self._nominal_episode))

    def _take_on(self, disturbances: list[Disturbance]) -> None:
        env = self.env
        self._disturbances = disturbances
        self._joint = JointDisturbance(disturbances, env)
        self._hooks = EnvironmentHooks(disturbances, env)
        self._stateful = [item for item in self._disturbances if overrides(item, "reset")]
        self._remembers = self._controller.remembers or bool(self._stateful)
        n_hidden = 0 if self._serving is None else self._serving.n_hidden
        self.control_channel = channel_of(self._disturbances, env.action_space, self._remembers, n_hidden)
        self.nominal = self._joint.nominal
        self.action_space = self._joint.action_space
        self._true_space = env.observation_space
        self._true_is_box = isinstance(self._true_space, spaces.Box)
        self.once_per_episode = self._joint.once_per_episode  # of the action's coordinates
        self._held_columns = np.flatnonzero(self.once_per_episode & ~self._joint.is_served)
        self._true_size = observation_size(self._true_space)
        self._size = self._true_size + len(self._held_columns) + self._scoring.columns.size + 2
        self.observation_space = spaces.Box(-np.inf, np.inf, (self._size,), np.float64)
        past = self._scoring.columns
        self.summary_of_past = Past(past - past.size - 2, self._size) if past.size else None
        self.disturbance_names = self._joint.names
        self._owes = False
        self._begun: BegunStep | None = None

    def _nominal_episode(self, seed: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Its observations, each with its step's risk. A subclass is not whole yet, so its methods are left out."""
        nominal = FixedNominal(self.nominal, self.action_space)
        yield np.append(AdversarialWrapper.reset(self, seed=seed)[0], 0.0)
        ended = False
        while not ended:
            observation, _, *ends, _ = AdversarialWrapper.step(self, nominal.actions(nominal.sample(1, rng))[0])
            ended = any(ends)
            yield np.append(observation, self._scoring.latest)

    @cached_property
    def observation_names(self) -> tuple[str, ...]:
        true = names_given(find_attribute(self.env, "observation_names"), "observation", self._true_size)
        held = [self.disturbance_names[column] for column in self._held_columns]
        return (*true, *held, *[""] * self._scoring.columns.size, "step", "score so far")

    @property
    def unpaid_score(self) -> float | None:
        """What an episode that is cut short here has scored."""
        return self._scoring.total() if self._owes else None

    @property
    def problem_account(self) -> Account:
        limit = "" if self.horizon is None else f", over at most {self.horizon:,} steps"
        return Account(self._scoring.words + limit, self._joint.sources, in_words(self._joint.nominal))

    @property
    def survey_cost(self) -> tuple[int, int]:
        """The episodes and steps in which `SimulatorNoise` looked for the draws."""
        return (0, 0) if self._serving is None else self._serving.cost

    @property
    def problem_audit(self) -> Audit:
        findings = *self._hooks.findings, self._inner_wrappers.finding
        audit = Audit(tuple(filter(None, findings)), self._scoring.highest_start)
        return audit if self._serving is None else self._serving.added_to(audit)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        serving = self._serving
        if serving is None:
            observation, info = checked_reset(self.env, seed=seed, options=options)
        else:
            observation, info = serving.reset(seed, options)
        if serving is None or not serving.waits:
            self._reset_parts()
        self._begin_at(observation, info)
        self._clear()
        return self._observe(), info

    def _clear(self) -> None:
        self._steps = 0
        self._begun = None
        self._owes = False
        self._held = np.zeros(len(self._held_columns))

    def _reset_parts(self) -> None:
        self._controller.reset()
        self._hooks.reset(self.env)

    def _begin_at(self, observation: Any, info: Any) -> None:
        self._true_observation = copied(observation)
        self._start_info = info
        self._scoring.begin(self._true_observation)

    def _begin_step(self, action: Any) -> BegunStep:
        """All that comes before the controller, for `batching` too. The next `step` goes on from here."""
        pairs = list(zip(self._disturbances, self._joint.split(self._hold(action)), strict=True))
        if not self._steps:
            self._start(pairs)
        if self._serving is not None:
            self._serving.offer(pairs)
        seen = copied(self._true_observation)
        for index, (disturbance, value) in enumerate(pairs):
            self._hooks.before_step(self.env, index, value, self._steps)
            seen = disturbance.disturb_observation(seen, value)
        self._begun = BegunStep(pairs, self._controller.preprocess(_with_dtypes_of(self._true_observation, seen)))
        return self._begun

    def _start(self, pairs: list[tuple[Disturbance, Any]]) -> None:
        if self._serving is not None and self._serving.waits:
            self._begin_at(*self._serving.reset_with(pairs))
            self._reset_parts()
        if (observation := self._hooks.start(self.env, pairs)) is not None:
            self._begin_at(observation, {})  # the info of reset is of another start
        self._scoring.start(self._true_observation, self._start_info)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        control = self._control(action)
        if self.plant_log is not None:
            self.plant_log.before(self._true_observation, control)
        reported = self._report(control)
        given = copied(control) if self._scoring.so_far is None else None  # the environment may write into it
        result = self._inner_wrappers.step(self.env, control)
        step = self._end_step(result, given, reported)
        if self.plant_log is not None:
            self.plant_log.after(as_number(result[1], "reward"), self._scoring.latest, result[2])
        return step

    def _control(self, action: Any) -> Any:
        """What the environment is to get."""
        begun = self._begun or self._begin_step(action)
        self._begun = None
        control = self._controller(begun.seen) if begun.control is None else begun.control
        for disturbance, value in begun.pairs:
            control = disturbance.disturb_action(control, value)
        return control

    def _arrive(self, result: Any, given: Any) -> bool:
        """Take in what the environment's `step` returned. True if the episode is truncated."""
        observation, reward, terminated, truncated, info = result
        self._true_observation = copied(observation)
        self._scoring.add(observation, given, as_number(reward, "reward"), terminated, info)
        self._steps += 1
        # Paying a NaN at once lets the estimator name the episode and the step.
        truncated = bool(truncated or math.isnan(self._scoring.so_far or 0.0) or self._steps == self.horizon)
        self._owes = not (terminated or truncated)
        return truncated

    def _end_step(self, result: Any, given: Any, reported: list[Any]) -> tuple[np.ndarray, float, bool, bool, dict]:
        truncated = self._arrive(result, given)
        _, _, terminated, _, info = result
        owed = UNKNOWN_SCORE if self._scoring.so_far is None else self._scoring.so_far
        info = {**(info or {}), UNPAID_SCORE: owed if self._owes else math.nan}
        if self._serving is not None and self.control_channel.memory_size:
            reported.append(self._serving.hidden_state())
        if reported:
            info[REPORT] = np.concatenate(reported)
        reward = NOT_YET_PAID if self._owes else self._scoring.total()
        return self._observe(), reward, bool(terminated), truncated, info

    def _report(self, control: Any) -> list[Any]:
        """Its parts, but for the simulator's hidden state."""
        channel = self.control_channel
        parts = [channel.flatten(control)] if channel.control_size else []
        if self._remembers and channel.memory_size:
            parts.append(memory_of([*self._controller.memories(), *map(own_state, self._stateful)]))
        return parts

    def _hold(self, action: Any) -> np.ndarray:
        flat = np.array(action, dtype=np.float64).ravel()
        if len(self._held):
            if self._steps == 0:
                self._held = flat[self._held_columns]
            flat[self._held_columns] = self._held
        return flat

    def _observe(self) -> np.ndarray:
        observation = np.empty(self._size)
        true = self._true_observation
        is_flat = self._true_is_box and type(true) is np.ndarray and true.ndim == 1
        observation[: self._true_size] = true if is_flat else flatten_observations(self._true_space, [true])
        if self._size > self._true_size + 2:
            observation[self._true_size : -2] = np.concatenate([self._held, self._scoring.past])
        observation[-2] = self._steps
        so_far = self._scoring.so_far
        observation[-1] = so_far if so_far is not None and math.isfinite(so_far) else 0.0
        return observation


def _may_reshape(disturbance: Disturbance) -> bool:
    hook = type(disturbance).disturb_observation
    return hook not in (Disturbance.disturb_observation, ObservationNoise.disturb_observation)


def _with_dtypes_of(true: Any, seen: Any) -> Any:
    """Noise is float64, and would make a float32 observation one that the deployed controller never gets."""
    if isinstance(true, np.ndarray) and isinstance(seen, np.ndarray):
        dtype = true.dtype
        return seen.astype(dtype, copy=False) if dtype.kind == seen.dtype.kind == "f" else seen
    if isinstance(true, dict) and isinstance(seen, dict):
        seen.update({key: _with_dtypes_of(true.get(key), part) for key, part in seen.items()})
    elif isinstance(true, tuple) and type(seen) is tuple and len(true) == len(seen):
        return tuple(map(_with_dtypes_of, true, seen))
    return seen
