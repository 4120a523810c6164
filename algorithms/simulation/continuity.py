"""Holds a simulator to the run that it is to continue."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from algorithms.estimation.doubts import NOT_REPEATABLE, SAME_NOISE
from algorithms.run.identity import OTHER_SIMULATOR, mixing_error
from algorithms.run.references import MAX_TRIED, mostly_contradict
from algorithms.run.run import Run
from algorithms.simulation.runner import Runner


def difference(run: Run, runner: Runner) -> str | None:
    """What sets the runner's problem apart from the run's, in words; None if nothing does."""
    if found := run.identity.difference(runner.problem.identity, runner.problem.nominal):
        return found
    return OTHER_SIMULATOR if runner.differs(run.identity.fingerprint) or _fails_otherwise(run, runner) else None


def prepare_apart(run: Run, runner: Runner) -> None:
    """For episodes that will meet none of the run's, and so may be of a problem that has changed."""
    runner.problem = runner.problem.as_it_is_now()
    if runner.problem.identity.layout != run.identity.layout:
        raise mixing_error("nominal")
    runner.differs(run.identity.fingerprint)
    runner.prepare()


@contextmanager
def cut_off_noted(run: Run, runner: Runner) -> Iterator[None]:
    """Around a batch, which a simulator that ignores its seeds cannot give again."""
    try:
        yield
    except Exception:
        if runner.ignores_seeds:
            run.record.doubt(NOT_REPEATABLE)
        raise


def changed_meanwhile(run: Run, runner: Runner) -> bool:
    return runner.changed() or _fails_otherwise(run, runner)


def _fails_otherwise(run: Run, runner: Runner) -> bool:
    env = runner.problem.env.replay_env
    return runner.rules.probe and env is not None and run.references.contradict(env)


def take_fingerprint(run: Run, runner: Runner) -> None:
    """A record without one, as of format version 1, has only its stored episodes to be compared by."""
    env = runner.problem.env.replay_env
    if run.identity.fingerprint is None and runner.replays_exactly and env is not None:
        stored = run.failure_store.most_likely(2) + run.failure_store.nominal.failures
        if mostly_contradict(stored, env, run.identity.threshold):
            raise mixing_error(OTHER_SIMULATOR)
    run.identity = replace(run.identity, fingerprint=runner.fingerprint)


def note_noise(run: Run, runner: Runner) -> None:
    """With each batch. A new copy of the simulator may draw what an earlier one did."""
    if (mark := runner.noise_mark.take()) is None:
        return
    if mark in run.origins.noise_marks:
        run.record.doubt(SAME_NOISE)
    run.origins.noise_marks.add(mark)


def keep_references(run: Run, runner: Runner) -> None:
    fingerprint = run.identity.fingerprint
    env = runner.problem.env.replay_env
    if runner.rules.probe and fingerprint and fingerprint.repeatable and env is not None:
        most = len(fingerprint.probes) // 2  # fewer where episodes take long
        if run.references.wanted(most):
            run.references.offer(run.failure_store.likeliest.failures[:MAX_TRIED], env, most)
