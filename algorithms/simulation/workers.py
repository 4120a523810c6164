"""Whole episodes on Ray workers."""

import os
import sys
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from types import ModuleType
from typing import Any
from unittest import mock

import cloudpickle
import torch as th

from algorithms.simulation.collector import Collector, Sampler, Wave
from algorithms.simulation.episodes import Episodes
from algorithms.simulation.problem import Problem
from algorithms.simulation.sources import open_env
from rare_gym.extras import require

MAX_ATTEMPTS = 3
TASKS_PER_WORKER = 8
# Ray reads the second to mean "no other machines": it then listens on loopback only.
LOCAL_RAY = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def connect(n_workers: int) -> ModuleType:
    """Join the cluster that the user has initialised, or named in RAY_ADDRESS. Otherwise start a private one."""
    ray = require("ray", "ray")
    if ray.is_initialized():
        return ray
    if os.environ.get("RAY_ADDRESS", "local") not in ("", "local"):
        ray.init(address=os.environ["RAY_ADDRESS"])
        return ray
    with ExitStack() as changes:
        # The workers must import whatever this process can.
        import_paths = os.pathsep.join(map(os.path.abspath, sys.path))
        changes.enter_context(mock.patch.dict(os.environ, LOCAL_RAY, PYTHONPATH=import_paths))
        changes.enter_context(mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        # Without a dashboard this server only gathers usage statistics, and it asks the cloud providers'
        # metadata addresses even when they are switched off. Ray has no option to leave it out.
        changes.enter_context(mock.patch("ray._private.node.Node.start_api_server"))
        ray.init(
            address="local",
            num_cpus=max(n_workers, os.cpu_count() or 1),
            include_dashboard=False,
            object_store_memory=512 * 2**20,
            logging_level="ERROR",
            log_to_driver=False,
        )
    return ray


class Worker:
    """Keeps its environments from batch to batch."""

    def __init__(self, setup: bytes) -> None:
        self._setup = setup
        th.set_num_threads(1)

    def collect(self, sampler: bytes, waves: Sequence[Wave]) -> Episodes:
        return self._collector.collect(cloudpickle.loads(sampler), waves)

    @cached_property
    def _collector(self) -> Collector:
        """Not made in the constructor, where a user's exception would look like a dead worker."""
        env, nominal, step_limit = cloudpickle.loads(self._setup)
        source = open_env(env)
        return Collector(source.simulator, nominal, source.action_space, step_limit)


class RayCollector:
    """Hands waves to whichever worker is free. A wave seeds itself, so who runs it never changes the result."""

    def __init__(self, problem: Problem, step_limit: int, n_workers: int) -> None:
        require("ray", "ray")
        source = problem.source
        advice = "Give env as an id, or as a function that makes the environment and can be pickled."
        if source.portable is None:
            raise ValueError(f"Workers make their own environments, and this one cannot be copied to them. {advice}")
        try:
            self._setup = cloudpickle.dumps((source.portable, problem.nominal, step_limit))
        except Exception as error:
            raise ValueError(f"The problem cannot be sent to the workers ({error}). {advice}") from error
        self._n_workers = n_workers
        self._workers: list[Any] = []
        self._connection: str | None = None

    def collect(self, sampler: Sampler, waves: Sequence[Wave]) -> Episodes:
        self._ray = connect(self._n_workers)
        try:
            self._start_missing_workers()
            size = -(-len(waves) // (TASKS_PER_WORKER * self._n_workers))
            tasks = [waves[first : first + size] for first in range(0, len(waves), size)]
            return Episodes.join(self._run(self._ray.put(cloudpickle.dumps(sampler)), tasks))
        except BaseException:
            self.close()  # others may still be busy with the abandoned batch
            raise

    def close(self) -> None:
        workers, self._workers = self._workers, []
        if workers and self._connection == self._current_connection():
            for worker in workers:
                self._ray.kill(worker)

    def _current_connection(self) -> str | None:
        """Changes when the user shuts Ray down and starts it again, which ends our workers."""
        if not self._ray.is_initialized():
            return None
        context = self._ray.get_runtime_context()
        return context.get_node_id() + context.get_job_id()

    def _new_worker(self) -> Any:
        # No CPU is reserved: a simulator may only wait, and a reservation that cannot be met would hang.
        return self._ray.remote(num_cpus=0, scheduling_strategy="SPREAD")(Worker).remote(self._setup)

    def _start_missing_workers(self) -> None:
        if self._connection != (current := self._current_connection()):
            self._connection, self._workers = current, []
        self._workers += [self._new_worker() for _ in range(self._n_workers - len(self._workers))]

    def _run(self, sampler: Any, tasks: list[Sequence[Wave]]) -> list[Episodes]:
        ray, waiting, idle = self._ray, deque(range(len(tasks))), deque(range(self._n_workers))
        running: dict[Any, tuple[int, int]] = {}
        done: dict[int, Episodes] = {}
        deaths: Counter[int] = Counter()
        while waiting or running:
            while waiting and idle:
                task, worker = waiting.popleft(), idle.popleft()
                running[self._workers[worker].collect.remote(sampler, tasks[task])] = task, worker
            (finished,), _ = ray.wait(list(running))
            task, worker = running.pop(finished)
            idle.append(worker)
            try:
                done[task] = ray.get(finished)
            except ray.exceptions.RayTaskError as error:
                raise error.cause from error
            except ray.exceptions.RayError as error:
                deaths[task] += 1
                if deaths[task] == MAX_ATTEMPTS:
                    raise RuntimeError(_gave_up(tasks[task])) from error
                ray.kill(self._workers[worker])
                self._workers[worker] = self._new_worker()
                waiting.appendleft(task)
        return [done[task] for task in range(len(tasks))]


def _gave_up(waves: Sequence[Wave]) -> str:
    first, last = waves[0].first_seed, waves[-1].first_seed + len(waves[-1].members) - 1
    return (
        f"A worker died {MAX_ATTEMPTS} times on the episodes with reset seeds {first} to {last}. They cannot be left "
        "out, since a crash may go with a failure: mend the simulator, or have it score a crash as one. "
        "The finished batches are intact, so estimate() and save() still work."
    )
