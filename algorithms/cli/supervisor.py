"""The command in a child process, whose exit code counts only if it has given it as its verdict.

Compiled code can end a process with the code 0, as Fortran's STOP does, and nothing in that process can prevent it.
"""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from algorithms.cli import main
from algorithms.cli.arguments import EXIT_ERROR, EXIT_INTERRUPTED, build_parser
from algorithms.cli.signals import STOPS

CHILD = "import sys; sys.path[:] = {path!r}; from algorithms.cli.supervisor import child; child({verdict!r}, {parent})"
SECONDS_BETWEEN_LOOKS = 0.2


def command() -> int:
    build_parser().parse_args()  # help and wrong usage need no child
    with tempfile.TemporaryDirectory(prefix="rare-gym-") as folder:
        verdict = Path(folder, "verdict")
        code = CHILD.format(path=sys.path, verdict=str(verdict), parent=os.getpid())
        flags = subprocess._args_from_interpreter_flags()  # type: ignore[attr-defined]
        process = subprocess.Popen([sys.executable, *flags, "-c", code, *sys.argv[1:]], close_fds=False)
        for number in STOPS:
            if signal.getsignal(number) != signal.SIG_IGN:
                # On Windows the console tells the child itself, and to pass a signal on would kill it.
                signal.signal(number, lambda number, _: process.send_signal(number) if os.name == "posix" else None)
        status = process.wait()
        if verdict.exists() and (given := verdict.read_text()):
            return int(given)
    if -status in STOPS:
        return EXIT_INTERRUPTED
    how = f"the signal {signal.strsignal(-status)!r}" if status < 0 else f"the code {status}"
    print(
        f"rare-gym: error: The process ended with {how} before there was a verdict. The simulator may have called "
        "exit(), or crashed. Any checkpoint of --save is kept.",
        file=sys.stderr,
    )
    return EXIT_ERROR


def child(verdict: str, parent: int) -> None:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    own = os.getpid()
    code = EXIT_ERROR  # where --debug lets an exception through
    try:
        code = main()
    finally:
        if os.getpid() == own:  # and not a copy that the simulator has forked
            Path(verdict).write_text(str(code))
    sys.exit(code)


def _end_with(parent: int) -> None:
    """A parent that is killed cannot pass that on."""
    while os.name == "posix":
        if os.getppid() != parent:
            os._exit(EXIT_ERROR)
        time.sleep(SECONDS_BETWEEN_LOOKS)
