"""`rare-gym estimate`."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import algorithms
from algorithms.analysis.files import find_run, refuse_replacing_a_run, same_file, with_default_suffix, writable
from algorithms.base import RareEventAlgorithm
from algorithms.cli.arguments import (
    ALGORITHMS,
    DEFAULT_EPISODES,
    DEFAULT_REAL_EPISODES,
    EXIT_INTERRUPTED,
)
from algorithms.cli.environments import absolute, env_factory, recipe_from, source_file, surrogate_named
from algorithms.cli.results import exit_code, print_result
from algorithms.cli.resuming import resumed_model
from algorithms.cli.saver import Saver
from algorithms.cli.signals import stops_interrupt
from algorithms.run.run import Run
from algorithms.simulation.timing import WITHOUT_A_STEP
from rare_gym.common.extras import require
from rare_gym.common.validation import positive

CHECKPOINT_SECONDS = 60.0


def main(args: Namespace) -> int:
    if args.resume is True and not args.save:
        raise ValueError("Name the run to go on with: --resume FILE.")
    if args.steps_per_hour is not None:
        positive("--steps-per-hour", args.steps_per_hour)
    resumed = find_run(args.save if args.resume is True else args.resume) if args.resume else None
    with stops_interrupt():
        with _stdout_kept(to_stderr=args.json):
            if run := Run.load(resumed) if resumed else None:
                run._refuse_resuming()
            recipe = recipe_from(args, run.identity.recipe if run else None)
            saver = _checked_outputs(args, resumed, source_file(recipe["env"]))
            _refuse_foreign_options(args, run.algorithm if run else ALGORITHMS[args.algo or "pg"])
            surrogate = absolute(args.surrogate) if args.surrogate else run and run.settings.get("surrogate")
            options = _options(args) | ({"surrogate": surrogate_named(surrogate)} if surrogate else {})
            model = resumed_model(run, str(resumed), args, options) if run else _new_model(args, recipe, options)
            if surrogate:
                model.run.settings["surrogate"] = surrogate
            if args.steps_per_hour and (why := WITHOUT_A_STEP.get(model._require_runner().problem.reduction or "")):
                raise ValueError(f"{why} Or leave --steps-per-hour out.")
            _learn(model, args, saver)
        if not model.record.batches:
            if saver and model.record.n_spent:  # all went into a surrogate
                saver.finish(model)
            if model.stop_reason == "interrupted":
                return EXIT_INTERRUPTED
        try:
            # Before the save, which may fail or be interrupted.
            result = model.estimate()
            print_result(model.run, result, args, ("Seed", model.seed))
        finally:
            if saver:
                saver.finish(model)
    if args.report:
        model.report(args.report)
        print(f"Wrote {args.report}", file=sys.stderr)
    return exit_code(result, args.fail_above)


def _refuse_foreign_options(args: Namespace, algorithm: str) -> None:
    if args.proposals and algorithm == "MonteCarlo":
        raise ValueError("--algo mc learns no proposals. Leave --proposals out.")
    if args.surrogate and algorithm == "MonteCarlo":
        raise ValueError("--algo mc trains nothing, on a surrogate or otherwise. Leave --surrogate out.")
    if args.start_candidates and algorithm in ("CEM", "MonteCarlo"):
        raise ValueError("Only --algo pg and vb choose their starts. Leave --start-candidates out.")


def _checked_outputs(args: Namespace, resumed: Path | None, source: Path | None) -> Saver | None:
    path = with_default_suffix(args.save) if args.save and args.resume is not True else resumed
    if args.report:
        refuse_replacing_a_run(writable(Path(args.report), [source, resumed, path]))
        require("matplotlib", "plot")
    if path is None:
        if args.checkpoint_seconds is not None:
            raise ValueError("--checkpoint-seconds needs a file to write: add --save FILE.")
        return None
    seconds = CHECKPOINT_SECONDS if args.checkpoint_seconds is None else args.checkpoint_seconds
    continues = resumed is not None and same_file(path, resumed)
    return Saver(writable(path, [source]), positive("--checkpoint-seconds", seconds), continues)


def _learn(model: RareEventAlgorithm, args: Namespace, saver: Saver | None) -> None:
    unlimited = args.target_relative_error is None and args.max_seconds is None
    n_batches = len(model.record.batches)
    default = DEFAULT_EPISODES if model.arguments.surrogate is None else DEFAULT_REAL_EPISODES
    try:
        model.learn(
            total_episodes=args.episodes or (default if unlimited else None),
            target_relative_error=args.target_relative_error,
            max_seconds=args.max_seconds,
            callback=saver,
            reset_num_timesteps=False,
            progress_bar=sys.stderr.isatty(),
        )
    except KeyboardInterrupt as stop:
        for note in getattr(stop, "__notes__", ()):
            print(f"rare-gym: Interrupted. {note}", file=sys.stderr)
        model.run.stop_reason = "interrupted"  # also during the probes
    except BaseException:
        if len(model.record.batches) > n_batches:
            print(f"Before the error, and too low if that went with a failure:\n{model.estimate()}", file=sys.stderr)
        if saver and (model.record.n_spent or model.failure_store.undecided.entries):
            try:
                saver.finish(model)
            except OSError as error:
                print(f"rare-gym: error: {error}", file=sys.stderr)
        raise
    finally:
        model.close()


def _options(args: Namespace) -> dict[str, Any]:
    named = {"seed": args.seed, "threshold": args.threshold, "n_proposals": args.proposals, "preset": args.preset}
    named |= {"n_workers": args.workers, "n_envs": args.n_envs, "on_error": args.on_error}
    named |= {"start_candidates": args.start_candidates, "episode_timeout": args.episode_timeout}
    named["probe"] = False if args.no_probe else None
    return {name: value for name, value in named.items() if value is not None}


def _new_model(args: Namespace, recipe: dict[str, Any], options: dict[str, Any]) -> RareEventAlgorithm:
    algorithm = getattr(algorithms, ALGORITHMS[args.algo or "pg"])
    model = algorithm(env=env_factory(recipe["env"], recipe["kwargs"]), **options)
    model.run.identity = replace(model.identity, recipe=recipe)
    return model


@contextmanager
def _stdout_kept(to_stderr: bool) -> Iterator[None]:
    """Gives it back though a simulator silences it. `to_stderr` keeps its output, from Python or C, out of the JSON."""
    sys.stdout.flush()
    original = os.dup(1)
    if to_stderr:
        os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr if to_stderr else sys.stdout):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)
