"""What crosses to another process: a problem with the user's modules that it needs, and exceptions on the way back."""

import importlib.abc
import importlib.machinery
import importlib.util
import os
import site
import sys
import sysconfig
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from rare_gym.common.interface import ProblemError

SENDING_ADVICE = "Give env as an id, or as a function that makes the environment and can be pickled."
OWN_PACKAGES = ("algorithms", "rare_gym", "__main__")
MAX_SOURCE_BYTES = 2**20  # of one module
EPISODE = "rare_gym_episode"  # the attribute of an exception that holds the episode which raised it


def pickled(part: Any) -> bytes:
    try:
        return cloudpickle.dumps(part)
    except Exception as error:
        raise ValueError(f"The problem cannot be sent to the workers ({error}). {SENDING_ADVICE}") from error


class UserModules(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]
    """The import path, and for a machine that lacks them, the source of the loaded modules that are not installed."""

    def __init__(self) -> None:
        self._path = list(map(os.path.abspath, sys.path))
        installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
        self._files: dict[str, str] = {}  # "" for a folder without a file of its own
        self._sources: dict[str, bytes] = {}
        for name, module in list(sys.modules.items()):
            file = getattr(module, "__dict__", {}).get("__file__")
            if not isinstance(file, str) or file.startswith(installed) or name.partition(".")[0] in OWN_PACKAGES:
                continue
            with suppress(OSError):
                if file.endswith(".py") and Path(file).stat().st_size <= MAX_SOURCE_BYTES:
                    self._sources[file], self._files[name] = Path(file).read_bytes(), file
                    while name := name.rpartition(".")[0]:
                        self._files.setdefault(name, "")

    def install(self) -> None:
        sys.path += [folder for folder in self._path if folder not in sys.path]
        sys.meta_path.append(self)

    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        if name not in self._files:
            return None
        if not self._files[name]:
            return importlib.machinery.ModuleSpec(name, None, is_package=True)
        return importlib.util.spec_from_loader(name, self)

    def get_filename(self, name: str) -> str:
        return self._files[name]

    def get_data(self, path: str) -> bytes:
        return self._sources[path] if path in self._sources else Path(path).read_bytes()


class Raised(NamedTuple):
    """An exception as plain data, since many cannot be pickled, or not be opened again."""

    content: bytes
    name: str
    text: str
    trace: str
    is_mistake: bool  # in how the problem is put together
    extras: dict[str, Any]

    @classmethod
    def of(cls, error: Exception) -> "Raised":
        content = b""
        with suppress(Exception):
            content = cloudpickle.dumps(error)
        extras = {name: getattr(error, name) for name in ("__notes__", EPISODE) if hasattr(error, name)}
        trace = "".join(traceback.format_exception(error))
        return cls(content, type(error).__name__, str(error), trace, isinstance(error, ProblemError), extras)

    def error(self) -> Exception:
        """The same, or one of its name and words."""
        error = type(self.name, (ProblemError if self.is_mistake else RuntimeError,), {})(self.text)
        with suppress(Exception):
            if str(opened := cloudpickle.loads(self.content)) == self.text:
                error = opened
        vars(error).update(self.extras)
        error.__cause__ = RuntimeError(f"In the simulator's process:\n{self.trace}")
        return error
