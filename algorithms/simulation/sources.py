"""Opens whatever a user gave as `env`."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecMonitor,
    VecNormalize,
    unwrap_vec_normalize,
)

from algorithms.simulation.simulators import (
    BatchedSimulator,
    PlainSimulator,
    Simulator,
    SubprocessSimulator,
    VecEnvSimulator,
    VectorEnvSimulator,
)
from algorithms.simulation.views import VectorEnvView, plain_view
from rare_gym.attributes import find_attribute, layers
from rare_gym.envs.batchable import BatchableEnv, batchable_core
from rare_gym.flat import observation_size
from rare_gym.nominal.sb3_policy import frozen_normalizer
from rare_gym.nominal.state_dependent import ObservationMap
from rare_gym.validation import count

# Enough to spread the cost of a forward pass, and few enough for heavy simulators to fit in memory.
PLAIN_WIDTH = 32
BATCHED_WIDTH = 10_000
RESCALED_REWARDS = "{} rescales the rewards by a moving statistic, so the threshold would not meet the raw return. {}"


@dataclass(frozen=True)
class EnvSource:
    simulator: Simulator
    observation_space: gym.Space
    action_space: gym.Space
    view: VecEnv
    attribute: Callable[[str], Any]  # through all wrappers; None if absent
    plain_env: gym.Env | None = None  # to replay failures in
    portable: Any = None  # what a remote worker can open again
    normalize: ObservationMap | None = None

    def parameters(self) -> dict[str, Any]:
        """The settings of the dynamics, where the environment can tell them."""
        core = None if self.plain_env is None else self.plain_env.unwrapped
        return core.parameters() if isinstance(core, BatchableEnv) else {}

    def recipe(self) -> dict[str, Any] | None:
        """The id and keywords that make this very environment again, if any do."""
        spec = self.plain_env.spec if self.plain_env is not None else None
        if spec is None or spec.additional_wrappers:
            return None
        kwargs = spec.kwargs | self.parameters()
        kwargs.pop("render_mode", None)
        if spec.max_episode_steps is not None:
            kwargs["max_episode_steps"] = spec.max_episode_steps
        try:
            return {"env": spec.id, "kwargs": json.loads(json.dumps(kwargs))}
        except TypeError:
            return None


def open_env(env: Any, n_envs: int | None = None) -> EnvSource:
    n_envs = None if n_envs is None else count("n_envs", n_envs)
    if isinstance(env, VectorEnvView):
        env = env.vector_env
    if isinstance(env, VecEnv | VectorEnv):
        if n_envs not in (None, env.num_envs):
            raise ValueError(f"n_envs={n_envs}, but the vector environment has {env.num_envs}. Leave n_envs out.")
        return _open_sb3(env) if isinstance(env, VecEnv) else _open_vector(env)
    if isinstance(env, gym.Env):
        return _open_plain(env, None, n_envs)
    if isinstance(env, str):
        first = gym.make(env)
        # A spec, unlike an id, needs no registration in a worker process.
        return _open_plain(first, partial(gym.make, first.spec or env), n_envs)
    if not callable(env):
        raise TypeError(
            "env must be an id, a gymnasium.Env, a function that makes one, an SB3 VecEnv or a Gymnasium "
            f"VectorEnv; got {env!r}."
        )
    made = env()
    if isinstance(made, VecEnv | VectorEnv):
        return open_env(made, n_envs)
    if not isinstance(made, gym.Env):
        raise TypeError(f"The function given as env must return a gymnasium.Env, but it returned {made!r}.")
    return _open_plain(made, env, n_envs)


def _open_plain(first: gym.Env, make_env: Callable[[], gym.Env] | None, n_envs: int | None) -> EnvSource:
    _refuse_rescaled_rewards(first)
    observation_size(first.observation_space)  # its error is clearer than the view's
    envs = [first]
    core = batchable_core(first)
    if make_env is not None and n_envs != 1:
        envs += [make_env() for _ in range(1, n_envs or 2)]
        if envs[1].unwrapped is first.unwrapped:
            envs, make_env = [first], None
    if make_env is None and n_envs not in (None, 1):
        raise ValueError(
            f"n_envs={n_envs} needs several environments, but there is one instance. "
            "Give an id, or a function that makes a new environment at each call."
        )
    if core is not None:
        simulator: Simulator = BatchedSimulator(core, n_envs or BATCHED_WIDTH)
    else:
        simulator = PlainSimulator(envs, n_envs or (PLAIN_WIDTH if make_env else 1), make_env)
    # EzPickle rebuilds from constructor arguments, and would drop whatever the user changed since.
    copyable = not any(isinstance(layer, gym.utils.EzPickle) for layer in layers(first))
    return EnvSource(
        simulator,
        first.observation_space,
        first.action_space,
        plain_view(envs[: n_envs or 1]),
        partial(find_attribute, first),
        plain_env=first,
        portable=make_env or (first if copyable else None),
    )


def _open_side_by_side(envs: list[gym.Env], view: VecEnv, attribute: Callable[[str], Any]) -> EnvSource:
    """In-process vector environments are taken apart: rewards stay float64, and idle slots are not stepped."""
    first = envs[0]
    _refuse_rescaled_rewards(first)
    return EnvSource(
        PlainSimulator(envs, len(envs)), first.observation_space, first.action_space, view, attribute, first
    )


def _open_sb3(venv: VecEnv) -> EnvSource:
    attribute = partial(_sb3_attribute, venv)
    normalize = None
    while type(venv) in (VecNormalize, VecMonitor) and isinstance(venv, VecEnvWrapper):
        normalize = frozen_normalizer(venv) if isinstance(venv, VecNormalize) else normalize
        venv = venv.venv
    if (buried := unwrap_vec_normalize(venv)) is not None and buried.norm_reward:
        raise ValueError(
            RESCALED_REWARDS.format("VecNormalize", "Make it the outermost wrapper, or set norm_reward=False.")
        )
    if type(venv) is DummyVecEnv:
        return replace(_open_side_by_side(venv.envs, venv, attribute), normalize=normalize)
    if any(venv.env_is_wrapped(gym.wrappers.NormalizeReward)):
        raise ValueError(RESCALED_REWARDS.format("NormalizeReward", "Leave that wrapper out."))
    simulator = SubprocessSimulator(venv) if type(venv) is SubprocVecEnv else VecEnvSimulator(venv)
    return EnvSource(simulator, venv.observation_space, venv.action_space, venv, attribute, normalize=normalize)


def _open_vector(env: VectorEnv) -> EnvSource:
    _refuse_rescaled_rewards(env)
    attribute = partial(_vector_attribute, env)
    if type(env) is SyncVectorEnv:
        return _open_side_by_side(env.envs, VectorEnvView(env), attribute)
    for inner in getattr(env.unwrapped, "envs", ()):
        _refuse_rescaled_rewards(inner)
    if isinstance(env.unwrapped, AsyncVectorEnv) and any(env.unwrapped.call("has_wrapper_attr", "return_rms")):
        raise ValueError(RESCALED_REWARDS.format("NormalizeReward", "Leave that wrapper out."))
    spaces = env.single_observation_space, env.single_action_space
    return EnvSource(VectorEnvSimulator(env), *spaces, VectorEnvView(env), attribute)


def _sb3_attribute(venv: VecEnv, name: str) -> Any:
    if (own := getattr(venv, name, None)) is not None:
        return own
    # has_attr first: a subprocess dies of an AttributeError.
    return venv.get_attr(name, 0)[0] if venv.has_attr(name) else None


def _vector_attribute(env: VectorEnv, name: str) -> Any:
    if (own := find_attribute(env, name)) is not None:
        return own
    inner = env.unwrapped
    # Through get_wrapper_attr, since get_attr would call a nominal that is a function.
    if isinstance(inner, SyncVectorEnv | AsyncVectorEnv) and all(inner.call("has_wrapper_attr", name)):
        return inner.call("get_wrapper_attr", name)[0]
    return None


def _refuse_rescaled_rewards(env: Any) -> None:
    rescaling = gym.wrappers.NormalizeReward | gym.wrappers.vector.NormalizeReward
    if any(isinstance(layer, rescaling) for layer in layers(env)):
        raise ValueError(RESCALED_REWARDS.format("NormalizeReward", "Leave that wrapper out."))
