"""`rare-gym replay`."""

import traceback
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import gymnasium as gym

from algorithms.analysis.failures import Failure
from algorithms.analysis.files import find_run, writable
from algorithms.analysis.replay import replay
from algorithms.cli.arguments import EXIT_UNRELIABLE
from algorithms.cli.environments import env_factory, recipe_from
from algorithms.run.run import Run
from algorithms.simulation.guard.process import Nursery
from algorithms.simulation.sending import pickled
from algorithms.simulation.simulators.guarded import Guard
from rare_gym.common.validation import positive


def main(args: Namespace) -> int:
    if args.out and writable(Path(args.out), [find_run(args.run)]).suffix.lower() != ".gif":
        raise ValueError(f"--out writes a GIF, so name a .gif file, not {args.out}.")
    run = Run.load(args.run)
    failure = _chosen(run, args)
    recipe = recipe_from(args, run.identity.recipe)
    timeout = run.settings.get("episode_timeout") if args.episode_timeout is None else args.episode_timeout
    with _opened(env_factory(recipe["env"], recipe["kwargs"], render=bool(args.out)), timeout) as env:
        if args.out and env.render_mode != "rgb_array":
            raise ValueError(
                f'{recipe["env"]} draws no pictures. Leave --out out, or have it take render_mode="rgb_array".'
            )
        result = replay(failure, env)
    if args.debug and result.error:
        traceback.print_exception(result.error)
    if result.reproduced:  # otherwise the replay has warned
        print(result.message)
    if args.out:
        result.save_gif(args.out)
        print(f"Wrote {args.out}")
    return 0 if result.reproduced else EXIT_UNRELIABLE


@contextmanager
def _opened(make: Callable[[], gym.Env], timeout: float | None) -> Iterator[gym.Env]:
    if timeout is None:
        with make() as env:
            yield env
        return
    with closing(Guard(Nursery(pickled(make)), positive("--episode-timeout", timeout))) as guard:
        guarded = guard.new_env(gym.Space())
        guarded.take_looks()
        yield guarded


def _chosen(run: Run, args: Namespace) -> Failure:
    if args.mode:
        modes = run.failure_modes()
        if args.mode > len(modes):
            raise ValueError(f"--mode {args.mode} is too high: the run has {len(modes)} failure modes.")
        return modes[args.mode - 1].example
    kind, missing = ("undecided", "undecided episode") if args.undecided else ("most_likely", "failure")
    if not (found := run.failures(1, kind)):
        raise ValueError(f"The run recorded no {missing}, so there is nothing to replay.")
    return found[0]
