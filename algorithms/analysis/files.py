"""Writing files so that nothing is lost."""

import os
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import IO

HEADER = "rare_gym.json"


def with_default_suffix(path: str | os.PathLike[str]) -> Path:
    return Path(path) if Path(path).suffix else Path(f"{os.fspath(path)}.zip")


def find_run(path: str | os.PathLike[str]) -> Path:
    found = next((name for name in (Path(path), Path(f"{os.fspath(path)}.zip")) if name.is_file()), None)
    if found is None:
        raise FileNotFoundError(f"There is no saved run at {os.fspath(path)}. Check the path.")
    return found


def same_file(first: Path, second: Path) -> bool:
    """Through any link, and whether or not they exist yet."""
    return first.samefile(second) if first.exists() and second.exists() else first.resolve() == second.resolve()


def refuse_replacing_a_run(path: str | os.PathLike[str]) -> None:
    if Path(path).is_file() and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if HEADER in archive.namelist():
                raise ValueError(f"{os.fspath(path)} is a saved run, and would be lost. Name another file to write.")


def move_aside(path: Path) -> Path:
    """Give the file behind `path` the first free name of run.1.zip, run.2.zip and so on."""
    path = path.resolve()
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path`, or of what it links to, only once it is whole and on the disk."""
    if path.exists() and not path.is_file():  # a pipe or a device must stay one
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def writable(path: Path, others: Iterable[Path | None] = ()) -> Path:
    """`others` are the command's inputs and its other outputs."""
    for other in others:
        if other is not None and same_file(path, other):
            raise ValueError(f"Writing {path} would replace {other}, which this command needs. Name another file.")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    is_device = path.exists() and not path.is_file()
    if path.is_dir() or not (is_device or (folder.is_dir() and os.access(folder, os.W_OK))):
        raise ValueError(f"{path} cannot be written. Name a file in a folder that you may write to.")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
