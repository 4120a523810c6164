"""Runs a script on the last release's library, or on today's, to compare them on one machine."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.harness.provenance import PROJECT

RELEASE = "aade738"
FOLDERS = "algorithms", "rare_gym", "examples"


@contextmanager
def released_library() -> Iterator[Path]:
    archive = subprocess.run(["git", "archive", RELEASE, *FOLDERS], cwd=PROJECT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"This benchmark needs commit {RELEASE}. Run it in a clone with the whole git history.")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def last_line_of(script: str, library: Path) -> str:
    """What the script prints last, in a process that takes the library from that folder."""
    command = [sys.executable, "-c", f"{script}\nimport algorithms\nprint(algorithms.__file__)"]
    output = subprocess.check_output(command, cwd=library, env=os.environ | {"PYTHONPATH": str(library)}, text=True)
    line, imported = output.splitlines()[-2:]
    if not Path(imported).resolve().is_relative_to(library.resolve()):
        raise RuntimeError(f"{imported} was run in place of the library in {library}.")
    return line
