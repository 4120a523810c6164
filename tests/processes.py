"""Finds the processes that a test has started, wherever they have gone since."""

import os
import time
import uuid
from contextlib import suppress
from pathlib import Path

import pytest

MARK = "RARE_GYM_TEST"


def marked(value):
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if f"{MARK}={value}\0".encode() in (folder / "environ").read_bytes() and int(folder.name) != os.getpid():
                found.append((folder / "cmdline").read_bytes().decode())
    return found


def soon(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.fixture
def started(monkeypatch):
    """Gives the command lines of those that still run. None may outlive the test."""
    if not Path("/proc/self/environ").exists():
        pytest.skip("Processes are found through /proc.")
    monkeypatch.setenv(MARK, value := uuid.uuid4().hex)
    yield lambda: marked(value)
    assert soon(lambda: not marked(value)), marked(value)
