"""Our side of the nursery, and of an environment's process."""

import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any

from algorithms.simulation.guard.nursery import END, FORK, POLL, SECONDS_TO_CLOSE
from algorithms.simulation.sending import Raised, UserModules
from algorithms.simulation.status import exit_in_words
from rare_gym.common.interface import ProblemError

CAN_GUARD = hasattr(os, "fork")
START = "import sys; sys.path[:] = {!r}; from algorithms.simulation.guard.nursery import main; main({})"
START_SECONDS = 600.0  # to import a problem, or make an environment; it may wait for a licence
SECONDS_BETWEEN_LOOKS = 1.0  # at a silent process: one that it has forked would keep the pipe of a dead one open
NOT_MADE = (
    "The environment could not be made in a process of its own: {} With SimulatorNoise, making it runs a few episodes, "
    "which survey_episodes= limits."
)
NURSERY_LOST = "The process that starts the environments has ended, or hangs. Does importing the simulator crash?"


class SimulatorDied(RuntimeError):
    """An episode took its process down."""


class EpisodeTimeout(RuntimeError):
    """An episode ran for longer than `episode_timeout`."""


class Nursery:
    """It starts when it is first needed, and again after `close`.

    :param problem: a pickled environment, or function that makes one.
    """

    def __init__(self, problem: bytes, modules: UserModules | None = None) -> None:
        self.problem = problem
        self.surveys: list[Any] = []
        self.n_starts = 0
        self._modules = modules
        self._control: Connection | None = None

    def _start(self) -> Connection:
        control, theirs = Pipe()
        command = [sys.executable, "-c", START.format(list(map(os.path.abspath, sys.path)), theirs.fileno())]
        # In a session of its own, so that Ctrl-C is no crash of an episode.
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()], start_new_session=True
        )
        theirs.close()
        self._control, self._stop = control, weakref.finalize(self, _stop, control, process, os.getpid())
        self.n_starts += 1
        if isinstance(answer := self._ask((self._modules or UserModules(), self.problem)), Raised):
            self.close()
            raise answer.error()
        return control

    def _ask(self, request: Any, descriptor: int | None = None) -> Any:
        control = self._control or self._start()
        try:
            control.send(request)
            if descriptor is not None:
                with socket.socket(fileno=os.dup(control.fileno())) as carrier:
                    socket.send_fds(carrier, [b"."], [descriptor])
            if not control.poll(START_SECONDS):
                raise EOFError
            return control.recv()
        except BaseException as error:
            self.close()  # its next answer would be to this request
            if isinstance(error, EOFError | OSError):
                raise ProblemError(NURSERY_LOST) from None
            raise

    def fork(self) -> tuple[Connection, tuple[int, int]]:
        """A pipe to a new process, and what names it."""
        link, theirs = Pipe()
        with theirs:
            return link, (self._ask((FORK, 0), theirs.fileno()), self.n_starts)

    def tell(self, request: str, child: tuple[int, int]) -> int | None:
        """Its exit code, if it has ended. It has, if this is no longer the nursery that forked it."""
        pid, start = child
        is_ours = self._control is not None and start == self.n_starts
        return self._ask((request, pid)) if is_ours else -signal.SIGKILL

    def close(self) -> None:
        if self._control is not None:
            self._control = None
            self._stop()


def _stop(control: Connection, process: subprocess.Popen, owner: int) -> None:
    if os.getpid() != owner:
        return
    with socket.socket(fileno=os.dup(control.fileno())) as carrier, suppress(OSError):
        carrier.shutdown(socket.SHUT_RDWR)  # for any fork of ours too
    control.close()
    try:
        process.wait(2 * SECONDS_TO_CLOSE)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class GuardedProcess:
    """Holds one environment. After a death, `start` makes it again.

    :ivar seconds_left: for all calls together.
    """

    def __init__(self, nursery: Nursery, timeout: float | None) -> None:
        self.timeout = self.seconds_left = timeout or math.inf
        self._nursery = nursery
        self._link: Connection | None = None

    @property
    def is_running(self) -> bool:
        return self._link is not None and not self._link.poll()  # nothing comes unasked but the pipe's end

    def start(self) -> None:
        """One that died while it was idle is no fault of the next episode."""
        if self.is_running:
            return
        self._kill()
        self._link, self._child = self._nursery.fork()
        self.seconds_left = START_SECONDS
        try:
            self._nursery.surveys[:] = self._exchange(self._nursery.surveys)
        except (SimulatorDied, EpisodeTimeout) as error:
            why = str(error) if isinstance(error, SimulatorDied) else f"It took over {START_SECONDS:g} seconds."
            raise ProblemError(NOT_MADE.format(why)) from None
        except Exception:
            self._kill()
            raise
        self.renew_time()

    def renew_time(self) -> None:
        self.seconds_left = self.timeout

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(env, *arguments)`, there."""
        return self._exchange((function, *arguments))

    def _exchange(self, request: Any) -> Any:
        if (link := self._link) is None:
            raise SimulatorDied("The simulator's process has ended.")
        try:
            link.send_bytes(pickle.dumps(request, pickle.HIGHEST_PROTOCOL))
            self._wait(link)
            answer = link.recv()
        except (EOFError, OSError):
            raise SimulatorDied(f"The simulator's process ended with {exit_in_words(self._exit_code())}.") from None
        except BaseException:
            self._kill()
            raise
        if isinstance(answer, Raised):
            raise answer.error()
        return answer

    def _wait(self, link: Connection) -> None:
        while True:
            began = time.monotonic()
            has_answered = link.poll(min(max(self.seconds_left, 0.0), SECONDS_BETWEEN_LOOKS))
            # No more than it waited for: a job that was suspended has not overrun.
            self.seconds_left -= min(time.monotonic() - began, SECONDS_BETWEEN_LOOKS)
            if has_answered:
                return
            if self._nursery.tell(POLL, self._child) is not None and not link.poll():
                raise EOFError
            if self.seconds_left <= 0:
                raise EpisodeTimeout(f"The episode had not ended after episode_timeout={self.timeout:g} seconds.")

    def _exit_code(self) -> int:
        """A pipe closes a moment before its process has ended."""
        deadline = time.monotonic() + SECONDS_TO_CLOSE
        while self._nursery.tell(POLL, self._child) is None and time.monotonic() < deadline:
            time.sleep(0.002)
        return self._kill()

    def _kill(self) -> int:
        link, self._link = self._link, None
        if link is None:
            return 0
        link.close()
        return self._nursery.tell(END, self._child) or 0

    def close(self) -> None:
        """Its environment is closed first."""
        if self._link is not None:
            with socket.socket(fileno=os.dup(self._link.fileno())) as carrier, suppress(OSError):
                carrier.shutdown(socket.SHUT_RDWR)
            self._exit_code()
