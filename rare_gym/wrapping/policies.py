"""SB3's own policies on a batch of observations. Torch is imported by whoever made them, never here."""

import sys
from typing import Any

import numpy as np
from gymnasium import spaces

from rare_gym.common.sb3 import is_sb3_policy, is_stock, policy_of

STATELESS_PREDICTS = ("BasePolicy.predict", "MaskableActorCriticPolicy.predict")
PLAIN_PATH = {
    "predict": "BasePolicy.predict",
    "_predict": "ActorCriticPolicy._predict",
    "get_distribution": "ActorCriticPolicy.get_distribution",
    "_get_action_dist_from_latent": "ActorCriticPolicy._get_action_dist_from_latent",
}
PLAIN_DISTRIBUTIONS = ("CategoricalDistribution", "DiagGaussianDistribution")


def takes_batches(candidate: Any, action_space: spaces.Space) -> bool:
    if not (is_sb3_policy(candidate) and candidate is policy_of(candidate) and is_stock(candidate.predict)):
        return False
    return type(candidate.action_space) is type(action_space) and candidate.action_space.shape == action_space.shape


def is_recurrent(holder: Any) -> bool:
    """For an object whose `predict` takes a state. Every policy's does, but most hand it back unused."""
    return _stock_name(holder.predict) not in STATELESS_PREDICTS


def same_policy(first: Any, second: Any) -> bool:
    """Also for two that were loaded from one file."""
    if first is second:
        return True
    if type(first) is not type(second) or first.action_space != second.action_space:
        return False
    ones = first.state_dict()
    others = second.state_dict()
    return ones.keys() == others.keys() and all(ones[name].equal(others[name]) for name in ones)


def plain_actions(policy: Any, observations: Any) -> np.ndarray | None:
    """What `predict` gives deterministically, without the distribution that takes half its time to build.

    None for any policy but an unchanged one of PPO or A2C in evaluation mode, and where `predict` would raise.
    """
    if policy.training or any(_stock_name(getattr(policy, name, None)) != own for name, own in PLAIN_PATH.items()):
        return None
    if _stock_name(type(policy.action_dist)) not in PLAIN_DISTRIBUTIONS or policy.squash_output:
        return None
    with sys.modules["torch"].no_grad():
        # The base class's, as in get_distribution: the policy's own would run the critic's extractor too.
        base = sys.modules["stable_baselines3.common.policies"].BaseModel
        features = base.extract_features(policy, policy.obs_to_tensor(observations)[0], policy.pi_features_extractor)
        outputs = policy.action_net(policy.mlp_extractor.forward_actor(features)).cpu().numpy()
    if not np.isfinite(outputs).all():
        return None
    space = policy.action_space
    if isinstance(space, spaces.Discrete):
        return outputs.argmax(axis=1)
    return outputs.reshape(-1, *space.shape).clip(space.low, space.high)


def _stock_name(part: Any) -> str | None:
    return getattr(part, "__qualname__", None) if is_stock(part) else None
