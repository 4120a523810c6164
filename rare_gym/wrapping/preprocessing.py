"""What an SB3 model's training environment did to each observation, done again for one environment."""

import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from rare_gym.common.sb3 import FrozenNormalizer, is_a, shapes, sizes, training_normalizer

CHANGE_OBSERVATIONS = ("VecNormalize", "VecFrameStack", "VecExtractDictObs", "VecTransposeImage")
KEEP_OBSERVATIONS = ("VecMonitor", "VecCheckNan", "VecVideoRecorder")


class _FrameStack:
    """As VecFrameStack: an episode starts with zeros, and the newest frame comes last."""

    def __init__(self, stacked: Any) -> None:
        parts = getattr(stacked, "sub_stacked_observations", None)
        self._parts = None if parts is None else {key: _FrameStack(part) for key, part in parts.items()}
        if parts is None:
            self._axis = stacked.repeat_axis
            self._frames = self._blank = np.zeros_like(stacked.stacked_obs[0])

    def reset(self) -> None:
        if self._parts is None:
            self._frames = self._blank
        for part in (self._parts or {}).values():
            part.reset()

    def frames(self) -> list[np.ndarray]:
        return [self._frames] if self._parts is None else [part._frames for part in self._parts.values()]

    def __call__(self, observation: Any) -> Any:
        if self._parts is not None:
            return {key: part(observation[key]) for key, part in self._parts.items()}
        newest = np.asarray(observation).astype(self._blank.dtype)
        _, kept = np.split(self._frames, [newest.shape[self._axis]], axis=self._axis)
        self._frames = np.concatenate([kept, newest], axis=self._axis)
        return self._frames.copy()


class _Transpose:
    def __init__(self, wrapper: Any) -> None:
        self._skip = wrapper.skip
        self._keys = getattr(wrapper, "image_space_keys", [])

    def __call__(self, observation: Any) -> Any:
        if self._skip:
            return observation
        if isinstance(observation, dict):
            return observation | {key: np.moveaxis(observation[key], -1, 0) for key in self._keys}
        return np.moveaxis(observation, -1, 0)


class Preprocessing:
    """The stages from an observation of `space` to what the model was trained on, which is of `self.space`."""

    def __init__(self, model: Any, vec_normalize: Any, space: spaces.Space) -> None:
        normalizer = training_normalizer(model) if vec_normalize is None else vec_normalize
        self.normalizes = normalizer is not None
        pending = FrozenNormalizer(normalizer) if self.normalizes else None
        own = _wrappers(model.get_env()) if hasattr(model, "get_vec_normalize_env") else []
        wrappers = [] if model is None else max(own, _wrappers(vec_normalize), key=len)
        # The given environment may already do what the inner wrappers did.
        first = next((i for i, one in enumerate(wrappers) if shapes(one.venv.observation_space) == shapes(space)), None)
        wrappers = [] if first is None else wrappers[first:]

        self._stages: list[Callable[[Any], Any]] = []
        self.space = space
        for wrapper in wrappers:
            if pending and pending.fits(self.space):
                self._stages.append(pending)
                pending = None
            self._stages += _stages_of(wrapper)
            self.space = wrapper.observation_space
        if pending:
            self._stages.append(pending)
        self._stacks = [stage for stage in self._stages if isinstance(stage, _FrameStack)]
        self.remembers = bool(self._stacks)

    @property
    def takes_batches(self) -> bool:
        return all(isinstance(stage, FrozenNormalizer) for stage in self._stages)

    def reset(self) -> None:
        for stack in self._stacks:
            stack.reset()

    def frames(self) -> list[np.ndarray]:
        return [frames for stack in self._stacks for frames in stack.frames()]

    def __call__(self, observation: Any) -> Any:
        for stage in self._stages:
            observation = stage(observation)
        return observation


def _wrappers(venv: Any) -> list[Any]:
    """Those that change observations, from the inside out."""
    found: list[Any] = []
    while venv is not None and (inner := vars(venv).get("venv")) is not None:
        if any(is_a(venv, name) for name in CHANGE_OBSERVATIONS):
            found.insert(0, venv)
        elif type(venv).__name__ not in KEEP_OBSERVATIONS:
            warnings.warn(
                f"The controller was trained under {type(venv).__name__}, which is not applied here. If it changes "
                "observations or actions, give a controller function that does the same.",
                stacklevel=2,
            )
        venv = inner
    return found


def _stages_of(wrapper: Any) -> list[Callable[[Any], Any]]:
    if is_a(wrapper, "VecFrameStack"):
        return [_FrameStack(wrapper.stacked_obs)]
    if is_a(wrapper, "VecExtractDictObs"):
        return [operator.itemgetter(wrapper.key)]
    return [_Transpose(wrapper)] if is_a(wrapper, "VecTransposeImage") else []


def refuse_other_observations(trained_on: spaces.Space, given: spaces.Space) -> None:
    if sizes(trained_on) != sizes(given):
        raise ValueError(
            f"The model takes observations of shape {shapes(trained_on)}, but would get {shapes(given)}. If it was "
            "trained on stacked frames, load it with env=VecFrameStack(venv, n_stack), as it was trained. Otherwise "
            "give the environment the wrappers that it was trained with."
        )
