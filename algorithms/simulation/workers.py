"""Whole episodes on Ray workers."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
import torch as th

from algorithms.run.episodes import Episodes, Wave
from algorithms.run.fingerprint import Fingerprint
from algorithms.simulation.cluster import connect
from algorithms.simulation.collector import Collector, FrozenMixture
from algorithms.simulation.opened_env import OpenedEnv
from algorithms.simulation.opening import open_env
from algorithms.simulation.probes import Prober
from algorithms.simulation.problem import Problem
from algorithms.simulation.simulators.base import Simulator, Step
from algorithms.simulation.simulators.plain import PlainSimulator
from algorithms.simulation.sources import EpisodeSource, Rules, prober_for
from rare_gym.common.crashes import exit_as_crash
from rare_gym.common.extras import require
from rare_gym.wrapping.audit import Audit

MAX_ATTEMPTS = 3
TASKS_PER_WORKER = 8
SECONDS_TO_CLOSE = 10.0
SENDING_ADVICE = "Give env as an id, or as a function that makes the environment and can be pickled."
OTHER_PROBLEM = (
    "A worker has another simulator or controller than this process: the same seeds and disturbances gave different "
    "episodes there. A worker imports your modules and reads your files anew, and sees nothing that this process has "
    "changed in them. Set everything inside the function that makes the environment, or leave n_workers out."
)
DISTURBED = (
    "The workers' environments disturb each other, as clients of one simulator server do. Give each its own, or run "
    "with n_envs=1 and without n_workers."
)


class Worker:
    """Keeps its environments from batch to batch."""

    def __init__(self, env: bytes, setup: bytes) -> None:
        self._env = env
        self._setup = setup
        self._checked = False
        self._opened: OpenedEnv | None = None
        th.set_num_threads(1)

    @cached_property
    def _parts(self) -> tuple[Simulator, Collector, Prober, Fingerprint | None]:
        """Not made in the constructor, where a user's exception would look like a dead worker."""
        nominal, n_envs, rules, fingerprint = cloudpickle.loads(self._setup)
        with exit_as_crash():
            self._opened = env = open_env(cloudpickle.loads(self._env), n_envs)
        env.simulator.logs_plants = rules.logs_plants
        parts = env.simulator, nominal, env.action_space, rules.step_limit
        return env.simulator, Collector(*parts, rules.bound_errors), Prober(*parts), fingerprint

    def differs(self) -> bool:
        _, _, prober, fingerprint = self._parts
        self._checked = fingerprint is None or not prober.differs(fingerprint)
        return not self._checked

    def collect(self, mixture: bytes, waves: Sequence[Wave]) -> Episodes:
        if not self._checked and self.differs():  # it has replaced one that died
            raise ValueError(OTHER_PROBLEM)
        return self._parts[1].collect(cloudpickle.loads(mixture), waves)

    def audits(self) -> list[Audit]:
        return [] if self._opened is None else self._opened.audits()

    def close(self) -> None:
        if self._opened is not None:
            self._opened.close()

    def begin(self, seed: int) -> np.ndarray:
        return self._parts[0].begin(np.array([seed]))

    def step(self, actions: np.ndarray) -> Step:
        simulator = self._parts[0]
        observations, rewards, ended = simulator.step(np.zeros(1, dtype=int), actions.copy())
        if np.isnan(rewards[0]):
            simulator.distrust(0)
        return observations, rewards, ended


class _AcrossWorkers(Simulator):
    """One episode on each worker, stepped in turn, so that any simulator that they share shows for certain."""

    steps_one_by_one = survives_errors = True

    def __init__(self, ray: Any, workers: list[Any]) -> None:
        self._get = ray.get
        self._workers = workers
        self.width = len(workers)
        self.errors = {}

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        return np.concatenate([self._get(self._workers[i].begin.remote(seed)) for i, seed in enumerate(seeds.tolist())])

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        steps = [self._get(self._workers[slot].step.remote(actions[[i]])) for i, slot in enumerate(slots.tolist())]
        observations, rewards, ended = map(np.concatenate, zip(*steps, strict=True))
        return observations, rewards, ended


def _pickled(part: Any) -> bytes:
    try:
        return cloudpickle.dumps(part)
    except Exception as error:
        raise ValueError(f"The problem cannot be sent to the workers ({error}). {SENDING_ADVICE}") from error


class RaySource(EpisodeSource):
    """Hands waves to whichever worker is free. A wave seeds itself, so who runs it never changes the result."""

    def __init__(self, problem: Problem, rules: Rules, n_workers: int) -> None:
        require("ray", "ray")
        if problem.env.portable is None:
            raise ValueError(
                f"Workers make their own environments, and this one cannot be copied to them. {SENDING_ADVICE}"
            )
        self._env = _pickled(problem.env.portable)  # now, while a function made in a loop is still this problem's
        _pickled(problem.nominal)
        self._rules = rules
        self._n_workers = n_workers
        self._workers: list[Any] = []
        self._connection: str | None = None
        self._sent: Problem | None = None
        self._fingerprint: Fingerprint | None = None

    def prepare(self, problem: Problem, fingerprint: Fingerprint | None) -> None:
        """Give the workers the problem as it is now, and compare each one's probes with `fingerprint`."""
        env = problem.env
        simulator = problem.env.simulator
        anew = (
            self._sent is None
            or fingerprint is not self._fingerprint
            or self._sent.identity.difference(problem.identity, problem.nominal)
        )
        if anew:
            self.close()
            self._env = _pickled(env.portable) if isinstance(env.portable, gym.Env) else self._env
            n_envs = simulator.width if isinstance(simulator, PlainSimulator) else None
            self._setup = _pickled((problem.nominal, n_envs, self._rules, fingerprint))
            self._sent = problem
            self._fingerprint = fingerprint
        if fingerprint is None:
            return
        if self.changed():
            self.close(gently=False)
            raise ValueError(OTHER_PROBLEM)
        if anew and self._n_workers > 1 and simulator.steps_one_by_one:
            with self._checking():
                across = _AcrossWorkers(self._ray, self._workers)
                if prober_for(problem, self._rules, across).differs_in_any_slot(fingerprint, 1):
                    self._sent = None
                    raise ValueError(DISTURBED)

    def changed(self) -> bool:
        """A worker that differs is asked again while the others rest, in case they disturbed it."""
        with self._checking():
            answers = self._ray.get([worker.differs.remote() for worker in self._workers])
            suspects = [worker for worker, differs in zip(self._workers, answers, strict=True) if differs]
            return any(self._ray.get(worker.differs.remote()) for worker in suspects)
        return False

    def audits(self) -> list[Audit]:
        with self._checking():
            return [audit for found in self._ray.get([one.audits.remote() for one in self._workers]) for audit in found]
        return []

    @contextmanager
    def _checking(self) -> Iterator[None]:
        """A worker that dies here is replaced when it is next needed, and the new one checks itself."""
        with self._working(), suppress(self._ray.exceptions.RayActorError):
            try:
                yield
            except self._ray.exceptions.RayTaskError as error:
                raise error.cause from error

    @contextmanager
    def _working(self) -> Iterator[None]:
        self._ray = connect(self._n_workers)
        try:
            self._start_missing_workers()
            yield
        except BaseException:
            self.close(gently=False)  # others may still be busy with what was abandoned
            raise

    def collect(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Episodes:
        with self._working():
            size = -(-len(waves) // (TASKS_PER_WORKER * self._n_workers))
            tasks = [waves[first : first + size] for first in range(0, len(waves), size)]
            done = dict(self._run(mixture, tasks))
            return Episodes.join([done[task] for task in range(len(tasks))])

    def each(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Iterator[tuple[Wave, Episodes]]:
        with self._working():
            for task, episodes in self._run(mixture, [[wave] for wave in waves]):
                yield waves[task], episodes

    def close(self, gently: bool = True) -> None:
        workers = self._workers
        self._workers, self._sent = [], None
        if workers and self._connection == self._current_connection():
            if gently:
                closing = [worker.close.remote() for worker in workers]
                self._ray.wait(closing, num_returns=len(closing), timeout=SECONDS_TO_CLOSE)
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
        return self._ray.remote(num_cpus=0, scheduling_strategy="SPREAD")(Worker).remote(self._env, self._setup)

    def _start_missing_workers(self) -> None:
        if self._connection != (current := self._current_connection()):
            self._connection = current
            self._workers = []
        self._workers += [self._new_worker() for _ in range(self._n_workers - len(self._workers))]

    def _run(self, frozen: FrozenMixture, tasks: list[Sequence[Wave]]) -> Iterator[tuple[int, Episodes]]:
        ray = self._ray
        mixture = ray.put(cloudpickle.dumps(frozen))
        waiting = deque(range(len(tasks)))
        idle = deque(range(self._n_workers))
        running: dict[Any, tuple[int, int]] = {}
        deaths: Counter[int] = Counter()
        while waiting or running:
            while waiting and idle:
                task = waiting.popleft()
                worker = idle.popleft()
                running[self._workers[worker].collect.remote(mixture, tasks[task])] = task, worker
            (finished,), _ = ray.wait(list(running))
            task, worker = running.pop(finished)
            idle.append(worker)
            try:
                episodes = ray.get(finished)
            except ray.exceptions.RayTaskError as error:
                raise error.cause from error
            except ray.exceptions.RayError as error:
                deaths[task] += 1
                if deaths[task] == MAX_ATTEMPTS:
                    raise RuntimeError(_gave_up(tasks[task])) from error
                ray.kill(self._workers[worker])
                self._workers[worker] = self._new_worker()
                waiting.appendleft(task)
            else:
                if self.listener is not None:
                    self.listener(episodes.n_steps, len(episodes))
                yield task, episodes


def _gave_up(waves: Sequence[Wave]) -> str:
    first = waves[0].first_episode
    last = waves[-1].first_episode + len(waves[-1].seeds) - 1
    return (
        f"A worker died {MAX_ATTEMPTS} times on the episodes {first} to {last}. They cannot be left "
        "out, since a crash may go with a failure: mend the simulator, or have it score a crash as one. "
        "The finished batches are intact, so estimate() and save() still work."
    )
