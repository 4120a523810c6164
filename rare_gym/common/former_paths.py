"""Saved files hold pickles, which name the modules of the release that wrote them."""

import importlib
import sys

MOVED = ("attributes", "extras", "flat", "generators", "interface", "labels", "sb3", "validation")


def register() -> None:
    """Lets `rare_gym.NAME` stand for `rare_gym.common.NAME`."""
    for name in MOVED:
        sys.modules[f"rare_gym.{name}"] = importlib.import_module(f"rare_gym.common.{name}")
