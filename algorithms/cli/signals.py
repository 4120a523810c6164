"""Ctrl-C, and a job scheduler's SIGTERM."""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

STOPS = (signal.SIGINT, signal.SIGTERM)
ECHO_SECONDS = 1.0  # a signal to the whole process group also comes by way of the supervisor


@contextmanager
def stops_interrupt() -> Iterator[None]:
    """Either is taken as Ctrl-C, so that the run is saved."""
    last = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal last
        if time.monotonic() - last > ECHO_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    heard = [number for number in STOPS if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, interrupt) for number in heard}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
