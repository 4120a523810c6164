"""Finds the processes that were started with a mark in their variables, wherever they have gone since."""

import os
from contextlib import suppress
from pathlib import Path

MARK = "RARE_GYM_TEST"


def marked(value: str) -> list[str]:
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if f"{MARK}={value}\0".encode() in (folder / "environ").read_bytes() and int(folder.name) != os.getpid():
                found.append((folder / "cmdline").read_bytes().decode())
    return found
