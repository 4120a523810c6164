"""What can be read from Stable-Baselines3's objects without importing it, and so torch."""

import copy
import math
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

SB3_PACKAGES = ("stable_baselines3.", "sb3_contrib.")


def is_sb3_policy(candidate: Any) -> bool:
    """True for a policy, a model, and any object that holds one as `.policy`."""
    return hasattr(policy_of(candidate), "obs_to_tensor")


def policy_of(candidate: Any) -> Any:
    return getattr(candidate, "policy", candidate)


def is_stock(method: Any) -> bool:
    """Whether SB3 itself defines this method."""
    return (getattr(method, "__module__", None) or "").startswith(SB3_PACKAGES)


def acts_as_its_policy(candidate: Any) -> bool:
    """False where code of the user's stands between the object and its policy, as a safety shield does."""
    policy = policy_of(candidate)
    if policy is candidate:
        return True
    names = ("predict",) if is_a(candidate, "BaseAlgorithm") else ("__call__", "act", "predict")
    own = [getattr(candidate, name, None) for name in names]
    return all(is_stock(method) for method in own if method is not None)


def is_a(candidate: Any, class_name: str) -> bool:
    return any(cls.__name__ == class_name for cls in type(candidate).__mro__)


def shapes(space: spaces.Space) -> Any:
    return {key: part.shape for key, part in space.items()} if isinstance(space, spaces.Dict) else space.shape


def sizes(space: spaces.Space) -> Any:
    """What must agree between a policy and its observations. Shapes need not, since SB3 transposes images."""
    if isinstance(space, spaces.Dict):
        return {key: sizes(part) for key, part in space.items()}
    return math.prod(space.shape or ())


class FrozenNormalizer:
    """A VecNormalize's observation map with today's statistics, whatever happens to it later."""

    def __init__(self, vec_normalize: Any) -> None:
        while is_a(vec_normalize, "VecEnvWrapper") and not is_a(vec_normalize, "VecNormalize"):
            vec_normalize = vec_normalize.venv
        if not hasattr(vec_normalize, "normalize_obs"):
            raise TypeError(f"vec_normalize must be a VecNormalize, as from VecNormalize.load; got {vec_normalize!r}.")
        # Its parts, since a VecNormalize that has lost its environment can be neither copied nor pickled.
        self._class: Any = type(vec_normalize)
        parts = vars(vec_normalize).items()
        self._state = copy.deepcopy({name: part for name, part in parts if name not in ("venv", "class_attributes")})

    def fits(self, space: spaces.Space) -> bool:
        return shapes(self._state.get("observation_space", space)) == shapes(space)

    def __call__(self, observation: Any) -> Any:
        normalizer = self._class.__new__(self._class)
        vars(normalizer).update(self._state, venv=None, class_attributes={})
        return normalizer.normalize_obs(observation)


def training_normalizer(model: Any) -> Any:
    """The VecNormalize that the model holds, or None."""
    return model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None


def warn_of_lost_statistics(model: Any) -> None:
    """For a model that has been given no VecNormalize. A saved one keeps its last observation before and after it."""
    raw = getattr(model, "_last_original_obs", None)
    seen = getattr(model, "_last_obs", None)
    if raw is None:
        return
    if hasattr(model, "replay_buffer"):
        # Off-policy models always keep both, a step apart. Only an observation that cannot be raw tells.
        space = model.observation_space
        if seen is None or not isinstance(space, spaces.Box):
            return
        if seen.dtype == raw.dtype and np.all((space.low <= seen) & (seen <= space.high)):
            return
    warnings.warn(
        f"This {type(model).__name__} seems to have been trained under VecNormalize, but its statistics are missing, "
        "so it would see raw observations. Load them with VecNormalize.load(path, venv), and pass that as "
        "AdversarialWrapper's vec_normalize=, or as env= when you load the model.",
        stacklevel=2,
    )
