"""The wrappers around whatever a user gave as `env`, and those among them that would spoil an estimate."""

import re
from dataclasses import dataclass, field
from itertools import dropwhile
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper, VecNormalize

from rare_gym.common.attributes import find_attribute, layers
from rare_gym.wrapping.outside import refuse_changed_meaning, refuse_changed_meaning_by_names
from rare_gym.wrapping.wrapper import AdversarialWrapper

PROBLEM = AdversarialWrapper.__name__
RESCALED_REWARDS = "{} rescales the rewards by a moving statistic, so the threshold would not meet the raw return. {}"
MOVING_OBSERVATIONS = (
    "{} keeps updating its statistics, so the {} would change during the run, and follow the rare episodes that are "
    "drawn. Give it the statistics of deployment, and freeze them with {}."
)


@dataclass(frozen=True)
class Wrappers:
    """Layers from the outside in. Those of a vector environment are followed by those of its first member."""

    vector: list[Any] = field(default_factory=list)
    local: list[Any] = field(default_factory=list)
    remote: list[str] = field(default_factory=list)  # in another process, where only their names can be had
    bypassed: list[Any] = field(default_factory=list)  # outside all these, and never stepped

    @classmethod
    def of(cls, env: Any) -> "Wrappers":
        if not isinstance(env, VecEnv | VectorEnv):
            return cls(local=layers(env))
        vector = layers(env)
        while isinstance(vector[-1], VecEnvWrapper):
            vector.append(vector[-1].venv)
        core = vector[-1]
        if isinstance(core, DummyVecEnv | SyncVectorEnv):
            return cls(vector, layers(core.envs[0]))
        if isinstance(core, SubprocVecEnv):
            return cls(vector, remote=_names_in(core.env_method("__str__", indices=0)[0]))
        return cls(vector, remote=_names_in(core.call("__str__")[0]) if isinstance(core, AsyncVectorEnv) else [])

    @property
    def names(self) -> list[str]:
        """Of the wrappers alone."""
        wrappers = self.vector[:-1] + self.local[:-1]
        return [
            PROBLEM if isinstance(one, AdversarialWrapper) else type(one).__name__ for one in wrappers
        ] + self.remote

    def attribute(self, name: str) -> Any:
        """The outermost value, or None."""
        values = (getattr(layer, name, None) for layer in self.bypassed + self.vector + self.local)
        if (found := next((value for value in values if value is not None), None)) is not None:
            return found
        return self._of_remote_members(name, 0)[0] if self._member_has(name) else None

    def attribute_of_members(self, name: str) -> list[Any]:
        """Of each member of a vector environment."""
        if self.local:
            return [find_attribute(env, name) for env in self.vector[-1].envs] if self.vector else []
        return self._of_remote_members(name, None) if self._member_has(name) else []

    def _of_remote_members(self, name: str, indices: int | None) -> list[Any]:
        core = self.vector[-1]
        # Through get_wrapper_attr, since Gymnasium's get_attr would call a nominal that is a function.
        return core.get_attr(name, indices) if isinstance(core, VecEnv) else list(core.call("get_wrapper_attr", name))

    def _member_has(self, name: str) -> bool:
        """For members that are out of reach. A subprocess dies if it is asked for what it lacks."""
        core = None if self.local else self.vector[-1]
        if isinstance(core, AsyncVectorEnv):
            return all(core.call("has_wrapper_attr", name))
        return isinstance(core, VecEnv) and core.has_attr(name)

    def refuse_rescaled_rewards(self) -> None:
        if any(isinstance(layer, VecNormalize) and layer.norm_reward for layer in self.vector):
            advice = "Make it the outermost wrapper, or set norm_reward=False."
            raise ValueError(RESCALED_REWARDS.format("VecNormalize", advice))
        rescaling = gym.wrappers.NormalizeReward | gym.wrappers.vector.NormalizeReward
        found = any(isinstance(layer, rescaling) for layer in self.vector + self.local)
        if found or (self.remote and self._member_has("return_rms")):
            raise ValueError(RESCALED_REWARDS.format("NormalizeReward", "Leave that wrapper out."))

    def refuse_moving_observations(self, state_dependent: bool) -> None:
        """They are harmless where only our own networks see them."""
        stack = self.vector + self.local
        inside = next((i for i, layer in enumerate(stack) if isinstance(layer, AdversarialWrapper)), len(stack))
        seen_by, seen = ("nominal", stack) if state_dependent else ("controller", stack[inside:])
        if any(isinstance(layer, VecNormalize) and layer.norm_obs and layer.training for layer in seen):
            raise ValueError(MOVING_OBSERVATIONS.format("VecNormalize", seen_by, "training=False"))
        normalizing = gym.wrappers.NormalizeObservation | gym.wrappers.vector.NormalizeObservation
        moving = any(isinstance(layer, normalizing) and layer.update_running_mean for layer in seen)
        remote = list(dropwhile(lambda name: not state_dependent and name != PROBLEM, self.remote))
        if moving or ("NormalizeObservation" in remote and self.attribute("update_running_mean")):
            raise ValueError(MOVING_OBSERVATIONS.format("NormalizeObservation", seen_by, "update_running_mean = False"))

    def refuse_changed_meaning(self, state_dependent: bool) -> None:
        """For a nominal that the environment itself declares."""
        refuse_changed_meaning(self.vector, state_dependent)
        if not any(hasattr(layer, "nominal") for layer in self.bypassed + self.vector):
            refuse_changed_meaning(self.local, state_dependent)
            refuse_changed_meaning_by_names(
                self.remote, bool(self.remote) and self._member_has("action"), state_dependent
            )


def _names_in(description: str) -> list[str]:
    """From Gymnasium's "<Outer<Inner<Core<id>>>>", or "<Outer<Inner<Core instance>>>" where there is no id."""
    return re.findall(r"<([^<>]*)", description)[: -1 if " instance>" in description else -2]
