"""What each command does."""

import json
import os
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

import algorithms
from algorithms.base import RareEventAlgorithm
from algorithms.cli.arguments import ALGORITHMS, DEFAULT_EPISODES, EXIT_INTERRUPTED, EXIT_UNRELIABLE
from algorithms.cli.environments import absolute, env_factory
from algorithms.storage import SavedRun, with_default_suffix
from rare_gym.extras import require
from rare_gym.validation import positive

CHECKPOINT_SECONDS = 60.0


class TimedCheckpoint(BaseCallback):
    def __init__(self, path: Path, seconds: float) -> None:
        super().__init__()
        self._path, self._seconds, self._saved_at = path, seconds, time.monotonic()

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        if time.monotonic() - self._saved_at >= self._seconds:
            self.model.save(self._path)
            self._saved_at = time.monotonic()


def estimate(args: Namespace) -> int:
    if args.resume is True and not args.save:
        raise ValueError("Name the run to go on with: --resume FILE.")
    resumed = args.save if args.resume is True else args.resume
    save_path = _writable(with_default_suffix(args.save or resumed)) if args.save or resumed else None
    if args.checkpoint_seconds is not None and not save_path:
        raise ValueError("--checkpoint-seconds needs a file to write: add --save FILE.")
    seconds = CHECKPOINT_SECONDS if args.checkpoint_seconds is None else args.checkpoint_seconds
    checkpoint = TimedCheckpoint(save_path, positive("--checkpoint-seconds", seconds)) if save_path else None
    if args.report:
        _writable(Path(args.report))
        require("matplotlib", "plot")

    with _stdout_to_stderr(args.json):
        model = _resumed_model(args, resumed) if resumed else _new_model(args)
        unlimited = args.target_relative_error is None and args.max_seconds is None
        try:
            with suppress(KeyboardInterrupt), _termination_interrupts():
                model.learn(
                    total_episodes=args.episodes or (DEFAULT_EPISODES if unlimited else None),
                    target_relative_error=args.target_relative_error,
                    max_seconds=args.max_seconds,
                    callback=checkpoint,
                    reset_num_timesteps=False,
                    progress_bar=sys.stderr.isatty(),
                )
        finally:
            model.close()
            if save_path and model.record.batches:
                model.save(save_path)
    if not model.record.batches:
        return EXIT_INTERRUPTED
    result = model.estimate()
    print(json.dumps(result.to_dict()) if args.json else f"{result}\n{'Seed':<23}{model.seed}", flush=True)
    if args.report:
        model.report(args.report)
        print(f"Wrote {args.report}", file=sys.stderr)
    if result.stop_reason == "interrupted":
        return EXIT_INTERRUPTED
    return 0 if result.reliable else EXIT_UNRELIABLE


def replay(args: Namespace) -> int:
    if args.out and _writable(Path(args.out)).suffix.lower() != ".gif":
        raise ValueError(f"--out writes a GIF, so name a .gif file, not {args.out}.")
    run = SavedRun(args.run)
    model = run.build(run.algorithm, None, "cpu", {})
    failure = None
    if args.mode:
        modes = model.failure_modes()
        if args.mode > len(modes):
            raise ValueError(f"--mode {args.mode} is too high: the run has {len(modes)} failure modes.")
        failure = modes[args.mode - 1].example
    recipe = _recipe(args, model.recipe)
    with env_factory(recipe["env"], recipe["kwargs"], render=bool(args.out))() as env:
        if args.out and env.render_mode != "rgb_array":
            raise ValueError(
                f'{recipe["env"]} draws no pictures. Leave --out out, or have it take render_mode="rgb_array".'
            )
        result = model.replay(failure, env)
    if result.reproduced:  # otherwise the replay has warned
        print(result.message)
    if args.out:
        result.save_gif(args.out)
        print(f"Wrote {args.out}")
    return 0 if result.reproduced else EXIT_UNRELIABLE


def report(args: Namespace) -> int:
    run = SavedRun(args.run)
    run.build(run.algorithm, None, "cpu", {}).report(_writable(Path(args.out)), args.title)
    print(f"Wrote {args.out}")
    return 0


def _options(args: Namespace) -> dict[str, Any]:
    named = {"seed": args.seed, "threshold": args.threshold, "n_proposals": args.proposals, "preset": args.preset}
    named |= {"n_workers": args.workers, "n_envs": args.n_envs}
    return {name: value for name, value in named.items() if value is not None}


def _recipe(args: Namespace, saved: dict[str, Any] | None) -> dict[str, Any]:
    if args.env is None and saved is None:
        raise ValueError("Name the environment: an id such as AdversarialPendulumContinuous-v0, or file.py:function.")
    name = absolute(args.env) if args.env else (saved or {})["env"]
    inherited = saved["kwargs"] if saved and saved["env"] == name else {}
    return {"env": name, "kwargs": inherited | dict(args.env_kwarg)}


def _new_model(args: Namespace) -> RareEventAlgorithm:
    if args.algo == "mc" and args.proposals:
        raise ValueError("--algo mc learns no proposals. Leave --proposals out.")
    recipe = _recipe(args, None)
    algorithm = getattr(algorithms, ALGORITHMS[args.algo or "pg"])
    model = algorithm(env=env_factory(recipe["env"], recipe["kwargs"]), **_options(args))
    model.recipe = recipe
    return model


def _resumed_model(args: Namespace, path: str) -> RareEventAlgorithm:
    run, options = SavedRun(path), _options(args)
    saved = run.header["arguments"]
    if args.algo and ALGORITHMS[args.algo] != run.header["algorithm"]:
        raise ValueError(f"{path} holds a {run.header['algorithm']} run. Leave --algo out to resume it.")
    for name, flag in (("n_proposals", "--proposals"), ("preset", "--preset")):
        if options.get(name, saved.get(name)) != saved.get(name):
            raise ValueError(f"{path} was run with {name}={saved.get(name)}. Leave {flag} out to resume it.")
    recipe = _recipe(args, run.header["counters"]["recipe"])
    if "kwargs" in recipe and run.header["counters"]["recipe"]:
        before = run.header["counters"]["recipe"]["kwargs"]
        for name in before.keys() & recipe["kwargs"].keys():
            if json.dumps(before[name]) != json.dumps(recipe["kwargs"][name], default=repr):
                raise ValueError(
                    f"{path} was run with {name}={before[name]!r}, and two problems cannot be mixed. Start a new run."
                )
    model = run.build(run.algorithm, env_factory(recipe["env"], recipe["kwargs"]), "cpu", options)
    model.recipe = recipe
    return model


def _writable(path: Path) -> Path:
    """Checked before simulating, so that a mistyped path costs nothing."""
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{path} cannot be written. Name a file in a folder that you may write to.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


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
