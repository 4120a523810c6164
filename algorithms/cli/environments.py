"""From the command line's ENV to a function that makes it."""

import difflib
import importlib
import importlib.util
import inspect
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from algorithms.run.surrogate_names import NOT_SAVED, is_learned
from rare_gym.envs import CLASS_NAMES


def absolute(name: str) -> str:
    """The name as a saved run keeps it, valid from any folder."""
    location, _, function = name.rpartition(":")
    return f"{Path(location).resolve()}:{function}" if location.endswith(".py") else name


def source_file(name: str) -> Path | None:
    location = name.rpartition(":")[0]
    if not location or location.endswith(".py"):
        return Path(location) if location else None
    file = getattr(_import(location), "__file__", None)
    return None if file is None else Path(file)


def default_keywords(name: str) -> dict[str, Any]:
    """What the environment gets for the keywords that are not given."""
    _, creator, registered = _resolve(name)
    parameters = inspect.signature(creator).parameters.values()
    return {one.name: one.default for one in parameters if one.default is not one.empty} | registered


def _resolve(name: str) -> tuple[Callable[..., gym.Env], Callable[..., Any], dict[str, Any]]:
    """The function to call, the one whose signature names the keywords, and the keywords of a registration."""
    location, _, member = name.rpartition(":")
    module = _import(location) if location else None
    if module is not None and member.isidentifier() and member not in gym.registry:
        function = getattr(module, member, None)
        if not callable(function):
            own = [
                key
                for key, value in vars(module).items()
                if callable(value) and getattr(value, "__module__", None) == module.__name__
            ]
            raise ValueError(f"{location} has no function {member!r}. It defines: {', '.join(own) or 'none'}.")
        return function, function, {}
    spec = _spec(member)
    creator = spec.entry_point if callable(spec.entry_point) else load_env_creator(spec.entry_point or "")
    return partial(gym.make, spec), creator, spec.kwargs | {"max_episode_steps": spec.max_episode_steps}


def env_factory(name: str, kwargs: dict[str, Any], render: bool = False) -> Callable[[], gym.Env]:
    make, creator, extra = _resolve(name)
    parameters = inspect.signature(creator).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for keyword in kwargs.keys() - {*parameters, *extra}:
            raise ValueError(f"{name} has no keyword {keyword!r}. It takes: {', '.join(parameters) or 'none'}.")
        render = render and "render_mode" in parameters
    return partial(make, **kwargs | ({"render_mode": "rgb_array"} if render else {}))


def surrogate_named(name: str) -> Any:
    """From --surrogate, or what a run has kept of it."""
    if name == NOT_SAVED:
        raise ValueError("The run was made with a surrogate that its file cannot name. Give it with --surrogate.")
    return name if is_learned(name) else env_factory(name, {})


def _spec(env_id: str) -> gym.envs.registration.EnvSpec:
    if env_id in gym.registry:
        return gym.registry[env_id]
    close = difflib.get_close_matches(env_id, gym.registry, n=1)
    hint = f"Did you mean {close[0]}?" if close else f"Ours are {', '.join(CLASS_NAMES)}."
    raise ValueError(f"There is no environment {env_id!r}. {hint} For your own, write file.py:function.")


def _import(location: str) -> ModuleType:
    # Appended, not put first, so that a user's folder named `algorithms` cannot hide ours.
    if not location.endswith(".py"):
        sys.path.append(os.getcwd())
        try:
            return importlib.import_module(location)
        except ModuleNotFoundError as error:
            raise ImportError(
                f"{error}. Install it, run from the folder that holds it, or write file.py:function."
            ) from error
    path = Path(location).resolve()
    spec = importlib.util.spec_from_file_location(f"_problem_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise FileNotFoundError(f"There is no file {location}. Check the path before the colon.")
    sys.path.append(str(path.parent))
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # a worker cannot import it by this name
    return module


def recipe_from(args: Namespace, saved: dict[str, Any] | None) -> dict[str, Any]:
    if args.env is None and saved is None:
        raise ValueError("Name the environment: an id such as AdversarialPendulumContinuous-v0, or file.py:function.")
    name = absolute(args.env) if args.env else (saved or {})["env"]
    inherited = saved["kwargs"] if saved and member_of(saved["env"]) == member_of(name) else {}
    return {"env": name, "kwargs": inherited | dict(args.env_kwarg)}


def member_of(name: str) -> str:
    """The function or the id, which stays the same when its file is moved."""
    return name.rpartition(":")[2]
