"""Finding a problem's `nominal` and `failure_threshold` among the layers of an environment."""

from typing import Any

import gymnasium as gym

MISSING_NOMINAL = (
    "The environment has no `nominal` attribute. Pass nominal= (the distribution of its actions), "
    "or build the problem with rare_gym.AdversarialWrapper."
)
MISSING_THRESHOLD = (
    "The environment has no `failure_threshold` attribute. Pass threshold= (an episode fails when its return "
    "is above it), or build the problem with rare_gym.AdversarialWrapper."
)


def layers(env: Any) -> list[Any]:
    """The environment's wrappers from the outside in, and then the environment itself."""
    found = [env]
    while isinstance(found[-1], gym.Wrapper | gym.vector.VectorWrapper):
        found.append(found[-1].env)
    return found


def is_stock_layer(layer: Any) -> bool:
    """Whether Gymnasium or SB3 defines its class."""
    return type(layer).__module__.startswith(("gymnasium.", "stable_baselines3."))


def find_attribute(env: Any, name: str) -> Any:
    """The outermost value of the attribute, or None."""
    return next((getattr(layer, name) for layer in layers(env) if hasattr(layer, name)), None)
