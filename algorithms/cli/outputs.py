"""The files that a command writes: checked before any simulation, and never at the cost of a result."""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable
from pathlib import Path

from stable_baselines3.common.callbacks import BaseCallback

from algorithms.base import RareEventAlgorithm
from algorithms.files import atomic_file, move_aside, same_file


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


class Saver(BaseCallback):
    """Saves a run from time to time, and at its end. Unless it `continues` the file there, that is moved aside."""

    def __init__(self, path: Path, seconds: float, continues: bool) -> None:
        super().__init__()
        self._path, self._seconds, self._claimed = path, seconds, continues
        self._tried_at, self._failing = time.monotonic(), False

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        if time.monotonic() - self._tried_at < self._seconds:
            return
        try:
            self._write(self.model)  # type: ignore[arg-type]
            self._failing = False
        except Exception as error:
            if not self._failing:
                warnings.warn(
                    f"A checkpoint could not be written to {self._path} ({error}). The run goes on.", stacklevel=1
                )
            self._failing = True
        self._tried_at = time.monotonic()

    def finish(self, model: RareEventAlgorithm) -> None:
        try:
            self._write(model)
        except Exception as error:
            raise OSError(f"The run could not be saved to {self._path} ({error}). {_rescue(model)}") from error

    def _write(self, model: RareEventAlgorithm) -> None:
        if not self._claimed and self._path.is_file() and self._path.stat().st_size:
            print(f"rare-gym: moved the earlier {self._path} to {move_aside(self._path)}", file=sys.stderr)
        self._claimed = True
        with atomic_file(self._path) as file:
            model.save(file)  # type: ignore[arg-type]


def _rescue(model: RareEventAlgorithm) -> str:
    try:
        path = Path(tempfile.mkdtemp(prefix="rare-gym-")) / "run.zip"
        model.save(path)
    except Exception:
        return "Only the printed result and any earlier checkpoint remain."
    return f"It is in {path} instead."
