"""Functions, SB3 models, torch modules and stateful objects behind one controller interface."""

import copy
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from rare_gym.common.attributes import find_attribute
from rare_gym.common.interface import copied
from rare_gym.common.sb3 import (
    acts_as_its_policy,
    is_a,
    is_sb3_policy,
    is_stock,
    policy_of,
    warn_of_lost_statistics,
)
from rare_gym.wrapping.modules import ModuleCaller, is_torch_module
from rare_gym.wrapping.policies import is_recurrent, plain_actions, same_policy, takes_batches
from rare_gym.wrapping.preprocessing import Preprocessing, refuse_other_observations
from rare_gym.wrapping.sharing import unshared, without_training
from rare_gym.wrapping.stacking import controls_in, stack

# A matrix product rounds alike in any row of whole blocks, and otherwise in a part of one.
ROWS_A_BLOCK = 8


class Controller:
    """Calls the controller as its deployment would.

    :param reshaped: a disturbance of the user's may give the controller observations of another shape.
    :param vectorized: it takes a batch of observations, and depends on nothing else.
    """

    def __init__(
        self, controller: Any, env: gym.Env, vec_normalize: Any = None, reshaped: bool = False, vectorized: bool = False
    ) -> None:
        holder, self._method = _holder_and_method(controller)
        predicts = self._method == "predict"
        model = holder if is_a(holder, "BaseAlgorithm") or (predicts and is_sb3_policy(holder)) else None
        self._env = env
        self._discrete = isinstance(env.action_space, spaces.Discrete)
        self.preprocess = Preprocessing(model, vec_normalize, env.observation_space)
        self._keywords = _predict_keywords(holder) if predicts else set()
        if model is not None and not self.preprocess.normalizes:
            warn_of_lost_statistics(model)
        if model is not None and predicts and acts_as_its_policy(model):
            holder = policy_of(model)
            if is_stock(holder.predict) and not reshaped:
                refuse_other_observations(holder.observation_space, self.preprocess.space)
                _warn_of_other_actions(holder.action_space, env.action_space)
        if "action_masks" in self._keywords and not _has_masks(env, model):
            self._keywords.remove("action_masks")

        # An environment's reset is its own, and has been called.
        self._stateful = hasattr(holder, "reset") and not isinstance(holder, gym.Env)
        self._given = holder  # alive for as long as its id is claimed
        self._holder = unshared(holder, self) if self._stateful else holder
        self._module = ModuleCaller(env.action_space) if self._method is None and is_torch_module(holder) else None
        self.remembers = (
            self._stateful or self.preprocess.remembers or ("state" in self._keywords and is_recurrent(holder))
        )
        self._stock = predicts and not self._stateful and takes_batches(holder, env.action_space)
        self._vectorized = vectorized and not self._stock
        if self._vectorized and (self.remembers or isinstance(holder, gym.Env) or "action_masks" in self._keywords):
            raise ValueError(
                "With vectorized=True one controller acts for all environments, but this one keeps a state or reads "
                "its own environment. Leave vectorized out."
            )
        self._memory: Any = None
        self._starting = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_holder": without_training(self._holder), "_given": None}

    def twin(self) -> "Controller":
        """The same controller, with a memory of its own."""
        twin = object.__new__(Controller)
        vars(twin).update(vars(self))
        if self._stateful:
            twin._holder = unshared(self._holder, twin, is_taken=True)
        if self.preprocess.remembers:
            twin.preprocess = copy.deepcopy(self.preprocess)
        return twin

    def reset(self) -> None:
        self._memory = None
        self._starting = True
        self.preprocess.reset()
        if self._stateful:
            self._holder.reset()

    def __call__(self, observation: Any) -> Any:
        """For an observation that has been through `preprocess`."""
        if self._vectorized:
            return self._act_on_batch([self], [observation])[0]
        if self._module is not None:
            return self._module(self._holder, observation)
        act = self._holder if self._method is None else getattr(self._holder, self._method)
        control = self._predict(act, observation) if self._method == "predict" else act(observation)
        # A function may hand on SB3's pair of action and state.
        return copied(control[0] if type(control) is tuple and len(control) == 2 and control[1] is None else control)

    def memories(self) -> list[Any]:
        """Whatever may hold something from one step to the next."""
        return [self._holder if self._stateful else None, self._memory, self.preprocess.frames()]

    def can_act_for(self, other: "Controller") -> bool:
        if self._stock and other._stock:
            return self._keywords == other._keywords and same_policy(self._holder, other._holder)
        return self._vectorized and other._vectorized

    def act_for(self, controllers: Sequence["Controller"], observations: Sequence[Any]) -> list[Any]:
        """Their controls, in one call. Continuous ones are padded, so that none depends on who runs beside it."""
        n_rows = len(controllers)
        padding = -n_rows % ROWS_A_BLOCK if isinstance(self._env.action_space, spaces.Box) else 0
        padded = [*controllers, *[controllers[-1]] * padding], [*observations, *[observations[-1]] * padding]
        return self._act_on_batch(*padded)[:n_rows]

    def _act_on_batch(self, controllers: Sequence["Controller"], observations: Sequence[Any]) -> list[Any]:
        batch = stack(observations)
        if self._module is not None:
            answer = self._module.on_batch(self._holder, batch)
        elif self._keywords:
            answer = plain_actions(self._holder, batch) if self._stock else None
            answer = self._predict_batch(controllers, batch) if answer is None else answer
        else:
            answer = (self._holder if self._method is None else getattr(self._holder, self._method))(batch)
        return controls_in(answer, len(controllers), self._env.action_space)

    def _predict_batch(self, controllers: Sequence["Controller"], batch: Any) -> Any:
        """A recurrent state is a tuple of arrays, with an environment on each place of their second axis."""
        memories = [one._memory for one in controllers]
        state = None if memories[0] is None else tuple(np.hstack(parts) for parts in zip(*memories, strict=True))
        starting = np.array([one._starting for one in controllers])
        offered = {"state": state, "episode_start": starting, "deterministic": True}
        if "action_masks" in self._keywords:
            offered["action_masks"] = np.array([one._masks() for one in controllers])
        answer = self._holder.predict(batch, **{name: offered[name] for name in self._keywords})
        actions, state = answer if isinstance(answer, tuple) else (answer, None)
        for row, one in enumerate(controllers):
            one._starting = False
            one._memory = state and tuple(part[:, row : row + 1] for part in state)
        return actions

    def _masks(self) -> np.ndarray:
        return np.asarray(self._env.get_wrapper_attr("action_masks")())

    def _predict(self, predict: Callable[..., Any], observation: Any) -> Any:
        offered = {"state": self._memory, "episode_start": np.array([self._starting]), "deterministic": True}
        if "action_masks" in self._keywords:
            offered["action_masks"] = self._masks()
        self._starting = False
        action = predict(observation, **{name: offered[name] for name in self._keywords})
        if isinstance(action, tuple) and len(action) == 2 and ("state" in self._keywords or not np.isscalar(action[1])):
            action, self._memory = action
            return int(np.asarray(action).item()) if self._discrete else action
        return action


def _holder_and_method(controller: Any) -> tuple[Any, str | None]:
    """The object that acts, and the name of its method; no name if it is itself called."""
    if inspect.ismethod(controller):
        holder: Any = controller.__self__
        name = controller.__name__
        if is_sb3_policy(holder) and is_stock(controller):
            return (holder, "predict") if holder.predict == controller else (policy_of(holder), "predict")
        if getattr(holder, name, None) == controller:
            return holder, name
        # Its name is not the one that it is found under, as with a private or a decorated method.
        found = (name for name in dir(holder) if inspect.getattr_static(holder, name, None) is controller.__func__)
        return (holder, name) if (name := next(found, "")) else (controller, None)
    if is_a(controller, "BaseAlgorithm") or (is_sb3_policy(controller) and acts_as_its_policy(controller)):
        return (controller if hasattr(controller, "predict") else policy_of(controller)), "predict"
    named = next((name for name in ("act", "predict") if callable(getattr(controller, name, None))), None)
    if is_torch_module(controller) and named and not ModuleCaller.has_forward(controller):
        return controller, named
    if callable(controller) or named:
        return controller, None if callable(controller) else named
    raise TypeError(
        "controller must be a function of the observation, an SB3 model, a torch module, or an object with "
        f"__call__(obs), act(obs) or predict(obs), and reset() if it keeps state; got {controller!r}."
    )


def _predict_keywords(holder: Any) -> set[str]:
    """Which of SB3's keywords this object's `predict` takes."""
    try:
        parameters = inspect.signature(holder.predict).parameters
    except ValueError:  # compiled code has no signature
        return set()
    names = set(parameters)
    if is_sb3_policy(holder) and any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        # It passes them on to its policy, and may name others itself.
        passed_on = inspect.signature(policy_of(holder).predict).parameters
        names |= {"state", "deterministic", "action_masks"}.intersection(passed_on)
    if not (is_sb3_policy(holder) or "deterministic" in names):
        return set()
    return names & {"state", "episode_start", "deterministic", "action_masks"}


def _has_masks(env: gym.Env, model: Any) -> bool:
    if find_attribute(env, "action_masks") is not None:
        return True
    training_env = model.get_env() if hasattr(model, "get_env") else None
    trained_without = training_env is not None and not training_env.has_attr("action_masks")
    if model is None or trained_without or not acts_as_its_policy(model):  # an override may make its own
        return False
    raise ValueError(
        "The controller takes action masks, but the environment has no action_masks(). Wrap it in ActionMasker as "
        "in training. To deploy without masks, give controller=lambda obs: model.predict(obs, deterministic=True)[0]."
    )


def _warn_of_other_actions(trained_in: spaces.Space, given: spaces.Space) -> None:
    if not (isinstance(trained_in, spaces.Box) and isinstance(given, spaces.Box) and given.is_bounded()):
        return
    if trained_in.shape == given.shape and not np.allclose([trained_in.low, trained_in.high], [given.low, given.high]):
        warnings.warn(
            f"The controller was trained to act in {trained_in}, but the environment takes {given}. If it was trained "
            "under RescaleAction, put that wrapper inside the AdversarialWrapper too.",
            stacklevel=2,
        )
