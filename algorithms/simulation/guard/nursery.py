"""A process that has imported the problem, and forks one for each environment. A new one then takes milliseconds.

It runs no simulator itself, so it is there to end all the others, even when our own process has been killed.
"""

import gc
import os
import pickle
import random
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NoReturn

import cloudpickle
import numpy as np

from algorithms.simulation.sending import Raised
from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.serving.survey import made_with

FORK, POLL, END = "fork", "poll", "end"
MARK = "RARE_GYM_ENVIRONMENT"  # in the variables of an environment's process, and so of all that it starts
SECONDS_TO_CLOSE = 5.0
GENERATORS = (np.random.BitGenerator, random.Random)


def main(descriptor: int) -> None:
    if child := os.fork():  # Ray kills a worker's own children outright, which would leave theirs
        os.close(descriptor)
        os.waitpid(child, 0)
        os._exit(0)
    os.set_inheritable(descriptor, False)
    control = Connection(descriptor)
    children: dict[int, int | None] = {}  # with the exit code of any that has ended
    try:
        with suppress(EOFError, OSError):
            _serve(control, children)
    finally:
        deadline = time.monotonic() + SECONDS_TO_CLOSE
        while any(_poll(pid, children) is None for pid in children) and time.monotonic() < deadline:
            time.sleep(0.01)
        for pid in list(children):
            _end(pid, children)
        os._exit(0)


def _serve(control: Connection, children: dict[int, int | None]) -> None:
    modules, content = control.recv()
    modules.install()
    try:
        problem = cloudpickle.loads(content)
    except CRASHES as error:
        control.send(Raised.of(as_crash(error)))
        return
    generators = [one for one in gc.get_objects() if issubclass(type(one), GENERATORS)]
    gc.freeze()  # or each child's first collection would copy all the memory
    control.send(None)
    while True:
        request, pid = control.recv()
        if request != FORK:
            control.send(_poll(pid, children) if request == POLL else _end(pid, children))
            continue
        with socket.socket(fileno=os.dup(control.fileno())) as carrier:
            _, (descriptor,), _, _ = socket.recv_fds(carrier, 1, 1)
        os.set_inheritable(descriptor, False)
        if not (pid := os.fork()):
            control.close()
            _host(Connection(descriptor), problem, generators)
        os.close(descriptor)
        children[pid] = None
        control.send(pid)


def _poll(pid: int, children: dict[int, int | None]) -> int | None:
    if children[pid] is None and (found := os.waitpid(pid, os.WNOHANG))[0]:
        children[pid] = os.waitstatus_to_exitcode(found[1])
    return children[pid]


def _end(pid: int, children: dict[int, int | None]) -> int:
    """With its process group, and on Linux with those that have left it."""
    is_running = _poll(pid, children) is None
    for one in [pid] * is_running + [-pid]:
        with suppress(OSError):
            os.kill(one, signal.SIGKILL)
    mark = f"{MARK}={os.getpid()}.{pid}\0".encode()
    for variables in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if mark in (variables / "environ").read_bytes():
                os.kill(int(variables.name), signal.SIGKILL)
    code = children.pop(pid)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) if code is None else code


def _host(link: Connection, problem: Any, generators: list[Any]) -> NoReturn:
    """Makes the environment, and calls on it whatever functions come."""
    env = None
    own = os.getpid()

    def make(_: None, surveys: list[Any]) -> list[Any]:
        nonlocal env
        env = made_with(surveys, problem) if callable(problem) else problem
        _reseed(generators)
        return surveys

    try:
        os.setsid()
        os.environ[MARK] = f"{os.getppid()}.{own}"
        if "torch" in sys.modules:
            sys.modules["torch"].set_num_threads(1)
        with suppress(EOFError, OSError):
            _answer(link, make, None, link.recv())
            while os.getpid() == own:  # and not a copy that the simulator has forked
                function, *arguments = link.recv()
                _answer(link, function, env, *arguments)
        if env is not None:
            env.close()
    finally:
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        os._exit(0)


def _answer(link: Connection, function: Callable[..., Any], *arguments: Any) -> None:
    try:
        answer = pickle.dumps(function(*arguments), pickle.HIGHEST_PROTOCOL)
    except CRASHES as error:
        answer = pickle.dumps(Raised.of(as_crash(error)))
    link.send_bytes(answer)


def _reseed(generators: list[Any]) -> None:
    """Those that all forks share. A simulator that draws from one would repeat its noise after every crash."""
    for generator in generators:
        with suppress(Exception):
            if isinstance(generator, random.Random):
                generator.seed()
            else:
                generator.state = type(generator)().state
    np.random.seed()
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.seed()
