"""Saving a run as it goes, never at the cost of its result."""

import sys
import tempfile
import time
import warnings
from pathlib import Path

from algorithms.analysis.files import atomic_file, move_aside
from algorithms.base import RareEventAlgorithm
from algorithms.sb3.callbacks import BatchCallback


class Saver(BatchCallback):
    """Saves a run from time to time, or with a surrogate after every real episode; and at its end.

    Unless it `continues` the file there, that is moved aside.
    """

    def __init__(self, path: Path, seconds: float, continues: bool) -> None:
        super().__init__()
        self._path = path
        self._seconds = seconds
        self._claimed = continues
        self._tried_at = time.monotonic()
        self._failing = False

    def _on_rollout_end(self) -> None:
        is_costly = self.model.arguments.surrogate is not None  # type: ignore[attr-defined]
        if time.monotonic() - self._tried_at < self._seconds and not is_costly:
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
