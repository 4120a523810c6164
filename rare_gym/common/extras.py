"""Imports of optional packages."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, part of the extra rare-gym[{extra}]. "
            f'In the rare-gym checkout, run: pip install ".[{extra}]"'
        ) from error
