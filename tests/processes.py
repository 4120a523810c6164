"""Waiting for other processes, and leaving none behind."""

import time
import uuid
from pathlib import Path

import pytest

from benchmarks.harness.processes import MARK, marked


def soon(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.05)
    return met


@pytest.fixture
def started(monkeypatch):
    """Gives the command lines of those that still run. None may outlive the test."""
    if not Path("/proc/self/environ").exists():
        pytest.skip("Processes are found through /proc.")
    monkeypatch.setenv(MARK, value := uuid.uuid4().hex)
    yield lambda: marked(value)
    assert soon(lambda: not marked(value)), marked(value)
