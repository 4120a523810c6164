"""Opens whatever a user gave as `env`: make the first environment, then choose the simulator for its form."""

from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import SyncVectorEnv, VectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecEnvWrapper, VecMonitor, VecNormalize

from algorithms.simulation.factory import EnvMaker
from algorithms.simulation.guard.process import CAN_GUARD, GuardedProcess, Nursery
from algorithms.simulation.opened_env import OpenedEnv
from algorithms.simulation.sending import SENDING_ADVICE, pickled
from algorithms.simulation.simulators.base import Simulator
from algorithms.simulation.simulators.batched import BatchedSimulator, RowByRowSimulator
from algorithms.simulation.simulators.guarded import Form, Guard
from algorithms.simulation.simulators.lockstep import VecEnvSimulator, VectorEnvSimulator
from algorithms.simulation.simulators.plain import PlainSimulator
from algorithms.simulation.simulators.subprocesses import SubprocessSimulator
from algorithms.simulation.views import VectorEnvView, plain_view
from algorithms.simulation.wrappers import Wrappers
from rare_gym.common.attributes import layers
from rare_gym.common.flat import observation_size
from rare_gym.common.interface import refuse_old_gym
from rare_gym.common.sb3 import FrozenNormalizer
from rare_gym.common.validation import count
from rare_gym.envs.batchable import batchable_core
from rare_gym.envs.limit_state import LimitState
from rare_gym.wrapping.batching import batchable_wrappers

PLAIN_WIDTH = 32  # enough to spread a forward pass, and few enough for heavy simulators to fit in memory
SHARED_CONTROLLER_WIDTH = 64  # where they share a controller's call too, which costs as much as their steps
BATCHED_WIDTH = 10_000  # more than any batch that learns


def open_env(env: Any, n_envs: int | None, is_costly: bool = False, timeout: float | None = None) -> OpenedEnv:
    """One that `is_costly` runs one episode at a time, unless `n_envs` or its own form says otherwise."""
    n_envs = None if n_envs is None else count("n_envs", n_envs)
    if timeout is not None:
        return _open_guarded(env, n_envs or (1 if is_costly else None), timeout)
    first, maker = _first_env(env)
    try:
        n_envs = n_envs or (1 if is_costly and isinstance(first, gym.Env) else None)
        opened = _open_plain(first, maker, n_envs) if isinstance(first, gym.Env) else _open_many(first, maker, n_envs)
        opened.wrappers.refuse_rescaled_rewards()
    except BaseException:
        if maker is not None:
            maker.close()
        raise
    return opened


def _open_guarded(env: Any, n_envs: int | None, timeout: float) -> OpenedEnv:
    """One environment is made in this process too, to be read and never run."""
    if not CAN_GUARD:
        raise ValueError("episode_timeout needs a system that can fork, such as Linux, macOS or WSL.")
    nursery = Nursery(b"")
    guard = Guard(nursery, timeout, lambda: pickled(opened.maker.portable if opened.maker else opened.portable))
    with ExitStack() as undo:
        undo.callback(guard.close)
        if callable(env) and not isinstance(env, gym.Env | VecEnv | VectorEnv):
            refuse_old_gym(env)
            env = env if isinstance(env, EnvMaker) else EnvMaker(env)
            # First there, since SimulatorNoise runs episodes as it is made.
            nursery.problem, nursery.surveys = pickled(env.portable), env.surveys
            with closing(GuardedProcess(nursery, timeout)) as trial:
                trial.start()
            nursery.surveys = []
        opened = open_env(env, 1 if isinstance(env, str | EnvMaker) else n_envs)
        undo.callback(opened.close)
        if opened.portable is None or opened.first_env is None:
            raise ValueError(f"With episode_timeout each environment is made in a process of its own. {SENDING_ADVICE}")
        guard.refresh()
        space, simulator = opened.observation_space, opened.simulator
        form = Form.of(simulator, space)._replace(width_chosen=n_envs is not None)
        if opened.maker is not None:
            form = form._replace(width=n_envs or _usual_width(opened.first_env))
        guarded = replace(opened, simulator=form.guarded(guard))
        guard.envs[0].process.start()
        undo.pop_all()
    return guarded


def _usual_width(env: gym.Env) -> int:
    if (core := batchable_core(env)) is None:
        return SHARED_CONTROLLER_WIDTH if batchable_wrappers([env]) else PLAIN_WIDTH
    return PLAIN_WIDTH if _is_row_by_row(core) else BATCHED_WIDTH


def _is_row_by_row(core: Any) -> bool:
    return isinstance(core, LimitState) and not core.vectorized


def _first_env(env: Any) -> tuple[gym.Env | VecEnv | VectorEnv, EnvMaker | None]:
    """And what makes more, if anything does."""
    maker = None
    if isinstance(env, str):
        first = gym.make(env)
        # A spec, unlike an id, needs no registration in a worker process. The environment's own spec would not do:
        # it lists the wrappers that the entry point adds, and Gymnasium cannot make those again.
        spec = first.unwrapped.spec
        maker = EnvMaker(partial(gym.make, gym.registry.get(spec.id, env) if spec else env))
        maker.open.append(first)
    elif isinstance(env, gym.Env | VecEnv | VectorEnv) or not callable(env):
        first = env
    else:
        refuse_old_gym(env)
        maker = env if isinstance(env, EnvMaker) else EnvMaker(env)
        first = maker()
    if isinstance(first, VecEnv | VectorEnv):
        return first.vector_env if isinstance(first, VectorEnvView) else first, maker
    refuse_old_gym(first)
    if isinstance(first, gym.Env):
        return first, maker
    if maker is not None:
        raise TypeError(f"The function given as env must return a gymnasium.Env, but it returned {first!r}.")
    raise TypeError(
        "env must be an id, a gymnasium.Env, a function that makes one, an SB3 VecEnv or a Gymnasium "
        f"VectorEnv; got {env!r}."
    )


def _open_many(env: VecEnv | VectorEnv, maker: EnvMaker | None, n_envs: int | None) -> OpenedEnv:
    if n_envs not in (None, env.num_envs):
        raise ValueError(f"n_envs={n_envs}, but the vector environment has {env.num_envs}. Leave n_envs out.")
    return replace(_open_sb3(env) if isinstance(env, VecEnv) else _open_vector(env), maker=maker)


def _open_plain(first: gym.Env, make_env: EnvMaker | None, n_envs: int | None) -> OpenedEnv:
    observation_size(first.observation_space)  # its error is clearer than the view's
    core = batchable_core(first)
    envs = [first]
    # All now: a function made in a loop would make another problem later.
    width = n_envs or _usual_width(first)
    n_made = width if core is None else min(n_envs or 1, 2)  # a second shows if it is new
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
    if core is not None:
        simulator: Simulator = (RowByRowSimulator if _is_row_by_row(core) else BatchedSimulator)(core, width)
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
    portable = make_env.portable if make_env else first if copyable else None
    spaces = first.observation_space, first.action_space
    return OpenedEnv(simulator, *spaces, n_viewed, make_view, Wrappers.of(first), first, portable, maker=make_env)


def _open_side_by_side(env: Any, view: VecEnv) -> OpenedEnv:
    """In-process vector environments are taken apart: rewards stay float64, and idle slots are not stepped."""
    first = env.envs[0]
    refuse_old_gym(first)
    spaces = first.observation_space, first.action_space
    return OpenedEnv(PlainSimulator(env.envs), *spaces, view.num_envs, lambda: view, Wrappers.of(env), first)


def _open_sb3(venv: VecEnv) -> OpenedEnv:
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
    return OpenedEnv(
        simulator, venv.observation_space, venv.action_space, venv.num_envs, lambda: venv, wrappers, normalize=normalize
    )


def _open_vector(env: VectorEnv) -> OpenedEnv:
    if type(env) is SyncVectorEnv:
        return _open_side_by_side(env, VectorEnvView(env))
    wrappers = Wrappers.of(env)
    spaces = env.single_observation_space, env.single_action_space
    return OpenedEnv(VectorEnvSimulator(env, wrappers), *spaces, env.num_envs, partial(VectorEnvView, env), wrappers)
