"""Opens whatever a user gave as `env`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import SyncVectorEnv, VectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper, VecMonitor, VecNormalize

from algorithms.run.keywords import is_storable
from algorithms.simulation.factory import EnvMaker
from algorithms.simulation.simulators.batched import BatchedSimulator, RowByRowSimulator
from algorithms.simulation.simulators.lockstep import VecEnvSimulator, VectorEnvSimulator
from algorithms.simulation.simulators.plain import PlainSimulator, Simulator, SubprocessSimulator
from algorithms.simulation.views import VectorEnvView, plain_view
from algorithms.simulation.wrappers import Wrappers
from rare_gym.common.attributes import find_attribute, layers
from rare_gym.common.flat import observation_size, same_observations
from rare_gym.common.interface import refuse_old_gym
from rare_gym.common.sb3 import FrozenNormalizer
from rare_gym.common.validation import count
from rare_gym.envs.batchable import batchable_core
from rare_gym.envs.built_in import BuiltInEnv
from rare_gym.envs.limit_state import LimitState
from rare_gym.nominal.state_dependent import ObservationMap
from rare_gym.wrapping.audit import AUDIT, Audit
from rare_gym.wrapping.batching import batchable_wrappers

PLAIN_WIDTH = 32  # enough to spread a forward pass, and few enough for heavy simulators to fit in memory
SHARED_CONTROLLER_WIDTH = 64  # where they share a controller's call too, which costs as much as their steps
BATCHED_WIDTH = 10_000  # more than any batch that learns


@dataclass(frozen=True)
class EnvSource:
    simulator: Simulator
    observation_space: gym.Space
    action_space: gym.Space
    n_envs: int  # of the view
    make_view: Callable[[], VecEnv]
    wrappers: Wrappers
    first_env: gym.Env | None = None  # if there is a plain one in this process
    portable: Any = None  # what a remote worker can open again
    normalize: ObservationMap | None = None
    maker: EnvMaker | None = None  # of the environments that are ours to close

    def __post_init__(self) -> None:
        self.wrappers.refuse_rescaled_rewards()

    @cached_property
    def view(self) -> VecEnv:
        return self.make_view()

    def require_spaces(self, observation_space: gym.Space, action_space: gym.Space) -> None:
        if not same_observations(self.observation_space, observation_space):
            raise ValueError(f"Observation spaces do not match: {observation_space} != {self.observation_space}")
        if self.action_space != action_space:
            raise ValueError(f"Action spaces do not match: {action_space} != {self.action_space}")

    @property
    def plain_env(self) -> gym.Env | None:
        """To replay failures in. A crash may have had the first one replaced."""
        replaceable = self.first_env is not None and isinstance(self.simulator, PlainSimulator)
        return self.simulator.envs[0] if replaceable else self.first_env  # type: ignore[attr-defined]

    def audits(self) -> list[Audit]:
        """What each environment's wrapper has noticed."""
        if self.first_env is not None and isinstance(self.simulator, PlainSimulator):
            return [find_attribute(env, AUDIT) for env in self.simulator.envs]
        return self.wrappers.attribute_of_members(AUDIT)

    def uses_any(self, envs: list[Any]) -> bool:
        own = [*self.wrappers.vector, *self.wrappers.local, *getattr(self.simulator, "envs", ())]
        return any(env is layer for env in envs for layer in own)

    def close(self) -> None:
        if self.maker is not None:
            self.maker.close()

    def parameters(self) -> dict[str, Any]:
        """The settings of the dynamics, where the environment can tell them."""
        core = None if self.plain_env is None else self.plain_env.unwrapped
        return core.parameters() if isinstance(core, BuiltInEnv) else {}

    def recipe(self) -> dict[str, Any] | None:
        """The id and keywords that make this very environment again, if any do."""
        spec = self.plain_env.spec if self.plain_env is not None else None
        if spec is None or spec.additional_wrappers:
            return None
        kwargs = spec.kwargs | self.parameters()
        kwargs.pop("render_mode", None)
        if spec.max_episode_steps is not None:
            kwargs["max_episode_steps"] = spec.max_episode_steps
        return {"env": spec.id, "kwargs": kwargs} if is_storable(kwargs) else None


def open_env(env: Any, n_envs: int | None) -> EnvSource:
    n_envs = None if n_envs is None else count("n_envs", n_envs)
    if isinstance(env, VectorEnvView):
        env = env.vector_env
    if isinstance(env, VecEnv | VectorEnv):
        if n_envs not in (None, env.num_envs):
            raise ValueError(f"n_envs={n_envs}, but the vector environment has {env.num_envs}. Leave n_envs out.")
        return _open_sb3(env) if isinstance(env, VecEnv) else _open_vector(env)
    if isinstance(env, gym.Env):
        return _open_plain(env, None, n_envs)
    maker = env if isinstance(env, EnvMaker) else None
    if isinstance(env, str):
        first = gym.make(env)
        # A spec, unlike an id, needs no registration in a worker process. The environment's own spec would not do:
        # it lists the wrappers that the entry point adds, and Gymnasium cannot make those again.
        spec = first.unwrapped.spec
        maker = EnvMaker(partial(gym.make, gym.registry.get(spec.id, env) if spec else env))
        maker.open.append(first)
    else:
        refuse_old_gym(env)
        if not callable(env):
            raise TypeError(
                "env must be an id, a gymnasium.Env, a function that makes one, an SB3 VecEnv or a Gymnasium "
                f"VectorEnv; got {env!r}."
            )
        maker = maker or EnvMaker(env)
        first = maker()
    if not isinstance(first, gym.Env | VecEnv | VectorEnv):
        refuse_old_gym(first)
        raise TypeError(f"The function given as env must return a gymnasium.Env, but it returned {first!r}.")
    try:
        if isinstance(first, gym.Env):
            return _open_plain(first, maker, n_envs)
        return replace(open_env(first, n_envs), maker=maker)
    except BaseException:
        maker.close()
        raise


def _open_plain(first: gym.Env, make_env: EnvMaker | None, n_envs: int | None) -> EnvSource:
    refuse_old_gym(first)
    observation_size(first.observation_space)  # its error is clearer than the view's
    core = batchable_core(first)
    envs = [first]
    # All now: a function made in a loop would make another problem later.
    width = SHARED_CONTROLLER_WIDTH if batchable_wrappers(envs) else PLAIN_WIDTH
    n_made = (n_envs or width) if core is None else min(n_envs or 1, 2)  # a second shows if it is new
    while make_env is not None and len(envs) < n_made:
        envs.append(make_env())
        if envs[-1].unwrapped is first.unwrapped:
            envs = [first]
            make_env.open = []  # it hands out one that it keeps
            make_env = None
    if make_env is None and core is None and n_envs not in (None, 1):
        raise ValueError(
            f"n_envs={n_envs} needs several environments, but there is one instance. "
            "Give an id, or a function that makes a new environment at each call."
        )
    n_viewed = (n_envs or 1) if make_env else 1
    if isinstance(core, LimitState) and not core.vectorized:
        simulator: Simulator = RowByRowSimulator(core, n_envs or PLAIN_WIDTH)
    elif core is not None:
        simulator = BatchedSimulator(core, n_envs or BATCHED_WIDTH)
    else:
        simulator = PlainSimulator(envs, make_env, n_envs is not None)

    def make_view() -> VecEnv:
        if isinstance(simulator, PlainSimulator):
            view = plain_view(simulator.envs[:n_viewed])
            simulator.mirror = view.envs
            return view
        return plain_view(envs + [make_env() for _ in range(len(envs), n_viewed) if make_env])

    # EzPickle rebuilds from constructor arguments, and would drop whatever the user changed since.
    copyable = not any(isinstance(layer, gym.utils.EzPickle) for layer in layers(first))
    portable = make_env.factory.function if make_env else first if copyable else None
    spaces = first.observation_space, first.action_space
    return EnvSource(simulator, *spaces, n_viewed, make_view, Wrappers.of(first), first, portable, maker=make_env)


def _open_side_by_side(env: Any, view: VecEnv) -> EnvSource:
    """In-process vector environments are taken apart: rewards stay float64, and idle slots are not stepped."""
    first = env.envs[0]
    refuse_old_gym(first)
    spaces = first.observation_space, first.action_space
    return EnvSource(PlainSimulator(env.envs), *spaces, view.num_envs, lambda: view, Wrappers.of(env), first)


def _open_sb3(venv: VecEnv) -> EnvSource:
    normalize = None
    bypassed = []
    while type(venv) in (VecNormalize, VecMonitor) and isinstance(venv, VecEnvWrapper):
        normalize = FrozenNormalizer(venv) if isinstance(venv, VecNormalize) else normalize
        bypassed.append(venv)
        venv = venv.venv
    wrappers = replace(Wrappers.of(venv), bypassed=bypassed)
    if type(venv) is DummyVecEnv:
        return replace(_open_side_by_side(venv, venv), wrappers=wrappers, normalize=normalize)
    plain = type(venv) is SubprocVecEnv
    simulator = SubprocessSimulator(venv, wrappers.names) if plain else VecEnvSimulator(venv, wrappers)
    return EnvSource(
        simulator, venv.observation_space, venv.action_space, venv.num_envs, lambda: venv, wrappers, normalize=normalize
    )


def _open_vector(env: VectorEnv) -> EnvSource:
    if type(env) is SyncVectorEnv:
        return _open_side_by_side(env, VectorEnvView(env))
    wrappers = Wrappers.of(env)
    spaces = env.single_observation_space, env.single_action_space
    return EnvSource(VectorEnvSimulator(env, wrappers), *spaces, env.num_envs, partial(VectorEnvView, env), wrappers)
