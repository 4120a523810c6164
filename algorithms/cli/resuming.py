"""Which environment a command means, and whether it is that of the run to be resumed."""

import json
from argparse import Namespace
from typing import Any

from algorithms.base import RareEventAlgorithm
from algorithms.cli.arguments import ALGORITHMS
from algorithms.cli.environments import absolute, default_keywords, env_factory
from algorithms.storage import SavedRun

MIXED = "{path} was run with {what}, and two problems cannot be mixed. Start a new run."


def recipe_from(args: Namespace, saved: dict[str, Any] | None) -> dict[str, Any]:
    if args.env is None and saved is None:
        raise ValueError("Name the environment: an id such as AdversarialPendulumContinuous-v0, or file.py:function.")
    name = absolute(args.env) if args.env else (saved or {})["env"]
    inherited = saved["kwargs"] if saved and _member(saved["env"]) == _member(name) else {}
    return {"env": name, "kwargs": inherited | dict(args.env_kwarg)}


def _member(name: str) -> str:
    """The function or the id, which stays the same when its file is moved."""
    return name.rpartition(":")[2]


def resumed_model(run: SavedRun, path: str, args: Namespace, options: dict[str, Any]) -> RareEventAlgorithm:
    arguments, saved = run.header["arguments"], run.recipe
    if args.algo and ALGORITHMS[args.algo] != run.header["algorithm"]:
        raise ValueError(f"{path} holds a {run.header['algorithm']} run. Leave --algo out to resume it.")
    for name, flag in (("n_proposals", "--proposals"), ("preset", "--preset")):
        if options.get(name, arguments.get(name)) != arguments.get(name):
            raise ValueError(f"{path} was run with {name}={arguments.get(name)}. Leave {flag} out to resume it.")
    recipe = recipe_from(args, saved)
    renamed = saved is not None and _member(saved["env"]) != _member(recipe["env"])
    if saved is not None:
        _refuse_other_keywords(path, saved, recipe, renamed, typed=run.header["format_version"] > 1)
    model = run.build(run.algorithm, env_factory(recipe["env"], recipe["kwargs"]), "cpu", options)
    fingerprint = model.identity.fingerprint
    if saved and renamed and model.settings.probe and fingerprint is not None and not fingerprint.repeatable:
        raise ValueError(
            f"{path} was run with {saved['env']}, and its simulator's own noise hides whether {recipe['env']} is "
            "another problem. Leave ENV out, or add --no-probe if you know that it is the same."
        )
    model.recipe = recipe
    return model


def _refuse_other_keywords(
    path: str, saved: dict[str, Any], recipe: dict[str, Any], renamed: bool, typed: bool
) -> None:
    """Another function has keywords of its own. Only the probes can tell whether it makes the same problem."""
    before = saved["kwargs"]
    for name, value in recipe["kwargs"].items():
        if name in before:
            if not _same(before[name], value, typed):
                raise ValueError(MIXED.format(path=path, what=f"{name}={before[name]!r}"))
        elif not renamed:
            defaults = default_keywords(recipe["env"])
            if name not in defaults or not _same(defaults[name], value, typed=True):
                raise ValueError(MIXED.format(path=path, what=f"no keyword {name}"))


def _same(before: Any, now: Any, typed: bool) -> bool:
    """Format version 1 kept keywords as plain JSON."""
    if typed:
        return type(before) is type(now) and before == now
    return json.dumps(before) == json.dumps(now, default=repr)
