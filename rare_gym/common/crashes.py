"""`sys.exit()` in a user's code is a crash like any other. Left alone, it would end a gate with the exit code 0."""

import signal
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

CRASHES = (Exception, SystemExit)


def as_crash(error: BaseException) -> Exception:
    """One of CRASHES as an ordinary exception. An exit that a signal's handler asked for is raised again."""
    if isinstance(error, Exception):
        return error
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    if any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__)):
        raise error
    crash = RuntimeError(f"The simulator called sys.exit({', '.join(map(repr, error.args))}).")
    crash.__cause__ = error
    return crash


@contextmanager
def exit_as_crash() -> Iterator[None]:
    try:
        yield
    except SystemExit as stop:
        raise as_crash(stop) from stop
