"""Starting Ray, or joining it."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from unittest import mock

from rare_gym.common.extras import require

# Ray reads the second to mean "no other machines": it then listens on loopback only.
LOCAL_RAY = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def connect(n_workers: int) -> ModuleType:
    """Join the cluster that the user has initialised, or named in RAY_ADDRESS. Otherwise start a private one."""
    ray = require("ray", "ray")
    if not ray.is_initialized():
        with _termination_handler_kept():
            _start(ray, n_workers)
    return ray


@contextmanager
def _termination_handler_kept() -> Iterator[None]:
    """Ray's own handler exits at once, where the command's saves the run first."""
    before = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if before not in (None, signal.SIG_DFL) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, before)


@contextmanager
def without_dashboard() -> Iterator[None]:
    """Even with no dashboard and no usage statistics, Ray starts a server that asks the cloud providers' metadata
    addresses. It has no option to leave that out.
    """
    with mock.patch("ray._private.node.Node.start_api_server"):
        yield


def _start(ray: ModuleType, n_workers: int) -> None:
    if os.environ.get("RAY_ADDRESS", "local") not in ("", "local"):
        ray.init(address=os.environ["RAY_ADDRESS"])
        return
    with ExitStack() as changes:
        # The workers must import whatever this process can.
        import_paths = os.pathsep.join(map(os.path.abspath, sys.path))
        changes.enter_context(mock.patch.dict(os.environ, LOCAL_RAY, PYTHONPATH=import_paths))
        changes.enter_context(mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        changes.enter_context(without_dashboard())
        ray.init(
            address="local",
            num_cpus=max(n_workers, os.cpu_count() or 1),
            include_dashboard=False,
            object_store_memory=512 * 2**20,
            logging_level="ERROR",
            log_to_driver=False,
        )
