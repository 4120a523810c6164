"""Whether a command means the problem of the run that it resumes."""

import json
from argparse import Namespace
from dataclasses import replace
from typing import Any

import algorithms
from algorithms.base import RareEventAlgorithm
from algorithms.cli.arguments import ALGORITHMS
from algorithms.cli.environments import default_keywords, env_factory, member_of, recipe_from
from algorithms.run.run import Run

MIXED = "{path} was run with {what}, and two problems cannot be mixed. Start a new run."


def resumed_model(run: Run, path: str, args: Namespace, options: dict[str, Any]) -> RareEventAlgorithm:
    arguments = run.settings
    saved = run.identity.recipe
    if run.algorithm not in ALGORITHMS.values():
        raise ValueError(f"{path} holds a run of {run.algorithm}, which this rare-gym does not have.")
    if args.algo and ALGORITHMS[args.algo] != run.algorithm:
        raise ValueError(f"{path} holds a {run.algorithm} run. Leave --algo out to resume it.")
    for name, flag in (("n_proposals", "--proposals"), ("preset", "--preset")):
        if options.get(name, arguments.get(name)) != arguments.get(name):
            raise ValueError(f"{path} was run with {name}={arguments.get(name)}. Leave {flag} out to resume it.")
    recipe = recipe_from(args, saved)
    renamed = saved is not None and member_of(saved["env"]) != member_of(recipe["env"])
    if saved is not None:
        _refuse_other_keywords(path, saved, recipe, renamed, typed=run.format_version > 1)
    model = getattr(algorithms, run.algorithm).load(path, env_factory(recipe["env"], recipe["kwargs"]), **options)
    fingerprint = model.identity.fingerprint
    if saved and renamed and model.settings.probe and fingerprint is not None and not fingerprint.repeatable:
        raise ValueError(
            f"{path} was run with {saved['env']}, and its simulator's own noise hides whether {recipe['env']} is "
            "another problem. Leave ENV out, or add --no-probe if you know that it is the same."
        )
    model.run.identity = replace(model.identity, recipe=recipe)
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
