"""Nominal distributions in one form: standard normals and categorical choices, mapped to actions."""

from typing import Any

from gymnasium import spaces

from rare_gym.nominal.base import ActionDistribution, Layout, Nominal
from rare_gym.nominal.fixed import FixedNominal
from rare_gym.nominal.marginals import is_distribution
from rare_gym.nominal.sb3_policy import PolicyNominal, is_sb3_policy
from rare_gym.nominal.state_dependent import FunctionNominal, ObservationMap

__all__ = ["ActionDistribution", "Layout", "Nominal", "parse_nominal"]


def parse_nominal(
    description: Any,
    observation_space: spaces.Space,
    action_space: spaces.Space,
    normalize: ObservationMap | None = None,
) -> Nominal:
    """Check a user's `nominal` against the spaces. `normalize` is applied to what a state-dependent one sees."""
    if is_sb3_policy(description):
        return PolicyNominal(description, observation_space, action_space, normalize)
    if callable(description) and not is_distribution(description) and not hasattr(description, "rvs"):
        return FunctionNominal(description, observation_space, action_space, normalize)
    return FixedNominal(description, action_space)
