"""The command in a child process, whose exit code counts only if it has given it as its verdict.

Compiled code can end a process with the code 0, as Fortran's STOP does, and nothing in that process can prevent it.
Nor can it stop compiled code that hangs, or tell where a segfault struck.
"""

import math
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

from algorithms.cli import main
from algorithms.cli.arguments import EXIT_ERROR, EXIT_INTERRUPTED, build_parser
from algorithms.cli.signals import STOPS
from algorithms.simulation import status

CHILD = "import sys; sys.path[:] = {path!r}; from algorithms.cli.supervisor import child; child({folder!r}, {parent})"
SECONDS_BETWEEN_LOOKS = 0.2
LEAST_HANG = 10.0  # seconds without a step; or --max-seconds, if that is more
SECONDS_TO_STOP = 3.0  # for a simulator to heed a signal
KEPT = "Any checkpoint of --save is kept."
GUARD_IT = "With --episode-timeout the episode at fault is found, and can be replayed or counted as a failure."


def command() -> int:
    limit = getattr(build_parser().parse_args(), "max_seconds", None)  # help and wrong usage need no child
    with tempfile.TemporaryDirectory(prefix="rare-gym-") as folder:
        verdict, board = Path(folder, "verdict"), Path(folder, "status")
        board.write_bytes(bytes(status.SIZE))
        code = CHILD.format(path=sys.path, folder=folder, parent=os.getpid())
        flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
        watch = _Watch(subprocess.Popen([sys.executable, *flags, "-c", code, *sys.argv[1:]], close_fds=False), board)
        for number in STOPS:
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, lambda number, _: watch.stop(number))
        ending = watch.wait(limit or math.inf)
        given = verdict.read_text() if verdict.exists() else ""
        running = status.read(board.read_bytes()).episodes
    if watch.hung_in:
        _say(f"error: The simulator hung beyond --max-seconds, in {watch.hung_in}. {GUARD_IT} {KEPT}")
        return EXIT_ERROR
    if given:
        return int(given)
    if watch.is_stuck or -ending in STOPS:
        return EXIT_INTERRUPTED
    where = f"It was running {running}. {GUARD_IT} " if running else ""
    _say(
        f"error: The process ended with {status.exit_in_words(ending)} before there was a verdict. The simulator may "
        f"have called exit(), or crashed. {where}{KEPT}"
    )
    return EXIT_ERROR


def _say(text: str) -> None:
    print(f"rare-gym: {text}", file=sys.stderr, flush=True)


class _Watch:
    """It kills only a process that is inside the simulator, and so never one that is saving."""

    def __init__(self, process: subprocess.Popen, board: Path) -> None:
        self._process, self._board = process, board
        self._stopped_at = math.inf
        self.hung_in = ""
        self.is_stuck = False  # in a step that has not heeded a signal

    def stop(self, number: int) -> None:
        self._stopped_at = min(self._stopped_at, time.monotonic())
        if self.is_stuck and status.read(self._board.read_bytes()).episodes:
            self._process.kill()
        elif os.name == "posix":  # on Windows the console tells the child itself, and to pass a signal on would kill it
            self._process.send_signal(number)

    def wait(self, limit: float) -> int:
        while True:
            with suppress(subprocess.TimeoutExpired):
                return self._process.wait(SECONDS_BETWEEN_LOOKS)
            now, (running, last_step) = time.monotonic(), status.read(self._board.read_bytes())
            if not running or self.is_stuck:
                continue
            if now > max(self._stopped_at, last_step) + SECONDS_TO_STOP:
                self.is_stuck = True
                if self.hung_in:
                    self._process.kill()
                else:
                    _say(f"Waiting for a step of {running}. Another signal stops it without saving. {KEPT}")
            elif now > last_step + max(limit, LEAST_HANG) and self._stopped_at == math.inf:
                self.hung_in = running
                self.stop(signal.SIGTERM)


def child(folder: str, parent: int) -> None:
    status.publish_to(str(Path(folder, "status")))
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    own = os.getpid()
    code = EXIT_ERROR  # where --debug lets an exception through
    try:
        code = main()
    finally:
        if os.getpid() == own:  # and not a copy that the simulator has forked
            Path(folder, "verdict").write_text(str(code))
    sys.exit(code)


def _end_with(parent: int) -> None:
    """A parent that is killed cannot pass that on."""
    while os.name == "posix":
        if os.getppid() != parent:
            os._exit(EXIT_ERROR)
        time.sleep(SECONDS_BETWEEN_LOOKS)
