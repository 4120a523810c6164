"""What each command does."""

import json
import os
import signal
import sys
import traceback
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import algorithms
from algorithms.base import RareEventAlgorithm
from algorithms.cli.arguments import ALGORITHMS, DEFAULT_EPISODES, EXIT_INTERRUPTED, EXIT_UNRELIABLE
from algorithms.cli.environments import env_factory, source_file
from algorithms.cli.outputs import Saver, writable
from algorithms.cli.resuming import recipe_from, resumed_model
from algorithms.files import find_run, refuse_replacing_a_run, same_file, with_default_suffix
from algorithms.storage import SavedRun
from rare_gym.extras import require
from rare_gym.validation import positive

CHECKPOINT_SECONDS = 60.0


def estimate(args: Namespace) -> int:
    if args.resume is True and not args.save:
        raise ValueError("Name the run to go on with: --resume FILE.")
    resumed = find_run(args.save if args.resume is True else args.resume) if args.resume else None
    with _termination_interrupts():
        with _stdout_to_stderr(args.json):
            run = SavedRun(resumed) if resumed else None
            saver = _checked_outputs(args, resumed, source_file(recipe_from(args, run.recipe if run else None)["env"]))
            model = resumed_model(run, str(resumed), args, _options(args)) if run else _new_model(args)
            _learn(model, args, saver)
        if not model.record.batches:
            return EXIT_INTERRUPTED
        try:
            # Before the save, which may fail or be interrupted.
            result = model.estimate()
            print(json.dumps(result.to_dict()) if args.json else f"{result}\n{'Seed':<23}{model.seed}", flush=True)
        finally:
            if saver:
                saver.finish(model)
    if args.report:
        model.report(args.report)
        print(f"Wrote {args.report}", file=sys.stderr)
    if result.stop_reason == "interrupted":
        return EXIT_INTERRUPTED
    return 0 if result.reliable else EXIT_UNRELIABLE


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
    try:
        model.learn(
            total_episodes=args.episodes or (DEFAULT_EPISODES if unlimited else None),
            target_relative_error=args.target_relative_error,
            max_seconds=args.max_seconds,
            callback=saver,
            reset_num_timesteps=False,
            progress_bar=sys.stderr.isatty(),
        )
    except KeyboardInterrupt:
        model.stop_reason = "interrupted"  # also during the probes
    except BaseException:
        if len(model.record.batches) > n_batches:
            print(f"Before the error, and too low if that went with a failure:\n{model.estimate()}", file=sys.stderr)
        if saver and model.record.batches:
            try:
                saver.finish(model)
            except OSError as error:
                print(f"rare-gym: error: {error}", file=sys.stderr)
        raise
    finally:
        model.close()


def replay(args: Namespace) -> int:
    if args.out and writable(Path(args.out), [find_run(args.run)]).suffix.lower() != ".gif":
        raise ValueError(f"--out writes a GIF, so name a .gif file, not {args.out}.")
    run = SavedRun(args.run)
    model = run.build(run.algorithm, None, "cpu", {})
    failure = None
    if args.undecided:
        if not (undecided := model.failures(1, "undecided")):
            raise ValueError(f"{args.run} has no undecided episode. Leave --undecided out.")
        failure = undecided[0]
    elif args.mode:
        modes = model.failure_modes()
        if args.mode > len(modes):
            raise ValueError(f"--mode {args.mode} is too high: the run has {len(modes)} failure modes.")
        failure = modes[args.mode - 1].example
    recipe = recipe_from(args, model.recipe)
    with env_factory(recipe["env"], recipe["kwargs"], render=bool(args.out))() as env:
        if args.out and env.render_mode != "rgb_array":
            raise ValueError(
                f'{recipe["env"]} draws no pictures. Leave --out out, or have it take render_mode="rgb_array".'
            )
        result = model.replay(failure, env)
    if args.debug and result.error:
        traceback.print_exception(result.error)
    if result.reproduced:  # otherwise the replay has warned
        print(result.message)
    if args.out:
        result.save_gif(args.out)
        print(f"Wrote {args.out}")
    return 0 if result.reproduced else EXIT_UNRELIABLE


def report(args: Namespace) -> int:
    run = SavedRun(args.run)
    path = writable(Path(args.out), [find_run(args.run)])
    run.build(run.algorithm, None, "cpu", {}).report(path, args.title)
    print(f"Wrote {args.out}")
    return 0


def _options(args: Namespace) -> dict[str, Any]:
    named = {"seed": args.seed, "threshold": args.threshold, "n_proposals": args.proposals, "preset": args.preset}
    named |= {"n_workers": args.workers, "n_envs": args.n_envs, "on_error": args.on_error}
    named["probe"] = False if args.no_probe else None
    return {name: value for name, value in named.items() if value is not None}


def _new_model(args: Namespace) -> RareEventAlgorithm:
    if args.algo == "mc" and args.proposals:
        raise ValueError("--algo mc learns no proposals. Leave --proposals out.")
    recipe = recipe_from(args, None)
    algorithm = getattr(algorithms, ALGORITHMS[args.algo or "pg"])
    model = algorithm(env=env_factory(recipe["env"], recipe["kwargs"]), **_options(args))
    model.recipe = recipe
    return model


@contextmanager
def _termination_interrupts() -> Iterator[None]:
    """A job scheduler's SIGTERM is taken as Ctrl-C, so the run is saved."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _stdout_to_stderr(active: bool) -> Iterator[None]:
    """Keeps a simulator's own output, from Python or from C, out of the JSON."""
    if not active:
        yield
        return
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)
