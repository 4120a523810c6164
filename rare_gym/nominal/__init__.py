"""Nominal distributions in one form: standard normals and categorical choices, mapped to actions."""

from typing import Any

from gymnasium import spaces

from rare_gym.common.sb3 import acts_as_its_policy, is_sb3_policy
from rare_gym.nominal.base import ActionDistribution, Layout, Nominal
from rare_gym.nominal.families import MAX_CATEGORIES, is_constant, is_distribution
from rare_gym.nominal.fixed import FixedNominal
from rare_gym.nominal.mistakes import NOTHING_RANDOM
from rare_gym.nominal.sb3_policy import PolicyNominal
from rare_gym.nominal.state_dependent import FunctionNominal, ObservationMap

__all__ = ["ActionDistribution", "Layout", "Nominal", "is_state_dependent", "parse_nominal"]


def parse_nominal(
    description: Any,
    observation_space: spaces.Space,
    action_space: spaces.Space,
    normalize: ObservationMap | None = None,
    most_categories: int = MAX_CATEGORIES,
) -> Nominal:
    """Check a user's `nominal` against the spaces. `normalize` is applied to what a state-dependent one sees."""
    if is_constant(description) and isinstance(action_space, spaces.Box):
        raise ValueError(NOTHING_RANDOM)
    if not is_state_dependent(description):
        return FixedNominal(description, action_space, most_categories)
    if is_sb3_policy(description) and (acts_as_its_policy(description) or not callable(description)):
        return PolicyNominal(description, observation_space, action_space, normalize)
    return FunctionNominal(description, observation_space, action_space, normalize, most_categories)


def is_state_dependent(description: Any) -> bool:
    """A SciPy family that has not been given its parameters can be called too, but is no function of the state."""
    is_family = hasattr(description, "rvs") or hasattr(description, "iccdf")
    return is_sb3_policy(description) or (callable(description) and not is_distribution(description) and not is_family)
