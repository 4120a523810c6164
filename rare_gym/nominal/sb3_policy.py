"""A stochastic Stable-Baselines3 policy as the nominal. Only its methods are used, so torch is not imported."""

import copy
import inspect
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import special

from rare_gym.common.flat import action_bounds, unflatten_observation
from rare_gym.common.sb3 import (
    FrozenNormalizer,
    acts_as_its_policy,
    is_stock,
    policy_of,
    sizes,
    training_normalizer,
    warn_of_lost_statistics,
)
from rare_gym.nominal import derivatives
from rare_gym.nominal.base import ActionDistribution, Layout, Nominal, chosen_log_probs
from rare_gym.nominal.marginals import LOG_SQRT_2PI
from rare_gym.nominal.state_dependent import ObservationMap


class PolicyNominal(Nominal):
    state_dependent = True

    def __init__(
        self, model: Any, observation_space: spaces.Space, action_space: spaces.Space, normalize: ObservationMap | None
    ) -> None:
        policy = policy_of(model)
        if (
            not (acts_as_its_policy(model) and is_stock(policy.predict))
            or "action_masks" in inspect.signature(policy.predict).parameters
        ):
            raise ValueError(
                f"This {type(model).__name__} does not simply draw from its policy: it has action masks, or a predict "
                "of its own. Make it the controller of a rare_gym.AdversarialWrapper, or give as the nominal a "
                "function of the observation that returns the distribution of its actions."
            )
        self._squashed = hasattr(getattr(policy, "actor", None), "get_action_dist_params")
        if not (self._squashed or hasattr(policy, "get_distribution")) or hasattr(policy, "lstm_actor"):
            raise ValueError(
                f"{type(model).__name__} gives no distribution of actions for an observation, so it cannot be a "
                "nominal. Use PPO, A2C or SAC, or make it the controller of a rare_gym.AdversarialWrapper."
            )
        if getattr(policy.actor if self._squashed else policy, "use_sde", False):
            raise ValueError("A gSDE policy keeps its noise from step to step. Train with use_sde=False.")
        if policy.action_space != action_space:
            raise ValueError(
                f"The nominal policy acts in {policy.action_space}, but the environment in {action_space}. "
                "Give the environment that the policy was trained in."
            )
        if sizes(policy.observation_space) != sizes(observation_space):
            raise ValueError(
                f"The nominal policy takes observations of {policy.observation_space}, but the environment gives "
                f"{observation_space}. Give the environment that it was trained in, with any VecFrameStack."
            )
        self._policy = _frozen(policy)
        self._observation_space = observation_space
        self._low, self._high = action_bounds(action_space)
        own = training_normalizer(model)
        self._normalize = normalize if own is None else FrozenNormalizer(own)
        if self._normalize is None:
            warn_of_lost_statistics(model)

    @property
    def policy(self) -> Any:
        return self._policy

    def given(self, observations: np.ndarray) -> ActionDistribution:
        items = [unflatten_observation(self._observation_space, row) for row in observations]
        if isinstance(items[0], dict):
            batch: Any = {key: np.array([item[key] for item in items]) for key in items[0]}
        else:
            batch = np.array(items)
        self._policy.set_training_mode(False)
        tensor, _ = self._policy.obs_to_tensor(self._normalize(batch) if self._normalize else batch)
        if self._squashed:
            mean, log_scale, _ = self._policy.actor.get_action_dist_params(tensor)
            return _Gaussians(_numpy(mean), np.exp(_numpy(log_scale)), self._low, self._high, squashed=True)
        found = self._policy.get_distribution(tensor).distribution
        if hasattr(found, "scale"):
            return _Gaussians(_numpy(found.loc), _numpy(found.scale), self._low, self._high, squashed=False)
        if isinstance(self._policy.action_space, spaces.MultiBinary):
            logits = [np.column_stack([np.zeros_like(column), column]) for column in _numpy(found.logits).T]
        else:
            logits = [_numpy(part.logits) for part in (found if isinstance(found, list) else [found])]
        return _Categoricals(logits, self._low)


def _frozen(policy: Any) -> Any:
    """A copy with today's weights, so that training it during a run cannot change the problem."""
    # SB3 keeps its last distribution, whose tensors may belong to a graph and then cannot be copied.
    holders = [getattr(part, "action_dist", None) for part in (policy, getattr(policy, "actor", None))]
    left_out = [getattr(holder, name, None) for holder in holders for name in ("distribution", "gaussian_actions")]
    return copy.deepcopy(policy, {id(part): None for part in left_out if part is not None})


def _numpy(tensor: Any) -> np.ndarray:
    return tensor.detach().cpu().numpy().astype(np.float64)


class _Gaussians(ActionDistribution):
    def __init__(self, mean: np.ndarray, scale: np.ndarray, low: np.ndarray, high: np.ndarray, squashed: bool) -> None:
        self._mean = mean
        self._scale = scale
        self._low = low
        self._high = high
        self._squashed = squashed
        self.layout = Layout(mean.shape[1], 0, 0)
        self.log_probs = np.zeros((len(mean), 0, 0))

    def actions(self, draws: np.ndarray) -> np.ndarray:
        values = self._mean + self._scale * draws
        return self._low + (self._high - self._low) * special.expit(2 * values) if self._squashed else values

    def log_density(self, draws: np.ndarray) -> np.ndarray:
        terms = -0.5 * draws.astype(np.float64) ** 2 - LOG_SQRT_2PI - np.log(self._scale)
        if self._squashed:
            doubled = 2 * (self._mean + self._scale * draws)
            terms -= np.log(2 * (self._high - self._low)) + special.log_expit(doubled) + special.log_expit(-doubled)
        return terms.sum(axis=1)

    def derivatives(self, draws: np.ndarray) -> np.ndarray:
        return derivatives.of_normals(draws)

    def mass_outside(self) -> float:
        if self._squashed:
            return 0.0
        tails = special.ndtr(np.array([self._low - self._mean, self._mean - self._high]) / self._scale).sum(axis=0)
        return float(np.mean(1 - np.prod(1 - tails, axis=1)))


class _Categoricals(ActionDistribution):
    def __init__(self, logits: list[np.ndarray], first_values: np.ndarray) -> None:
        self._first_values = first_values
        self.layout = Layout(0, len(logits), max(part.shape[1] for part in logits))
        self.log_probs = np.full((len(logits[0]), len(logits), self.layout.n_categories), -np.inf)
        for index, part in enumerate(logits):
            self.log_probs[:, index, : part.shape[1]] = special.log_softmax(part, axis=1)

    def actions(self, draws: np.ndarray) -> np.ndarray:
        return self._first_values + draws

    def log_density(self, draws: np.ndarray) -> np.ndarray:
        return chosen_log_probs(self.log_probs, draws).sum(axis=1)

    def derivatives(self, draws: np.ndarray) -> np.ndarray:
        return derivatives.of_choices(self.log_probs, draws)

    def mass_outside(self) -> float:
        return 0.0
