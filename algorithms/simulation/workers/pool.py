"""Ray actors that may die, hang or be cut off. One that is lost is replaced, and its job is given out again."""

import atexit
import math
import time
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from algorithms.simulation import status
from algorithms.simulation.cluster import connect
from algorithms.simulation.guard.process import CAN_GUARD, START_SECONDS
from algorithms.simulation.sending import Raised
from algorithms.simulation.workers.worker import Worker

MAX_ATTEMPTS = 3
SECONDS_TO_CLOSE = 10.0
PATIENCE = 100.0  # times the slowest episode so far, for each of a job; beyond the time that a start may take
GAVE_UP = (
    "A worker died, or did not answer, {} times on {} ({}). They cannot be left out, since a crash may go with a "
    "failure. If the simulator hangs, pass episode_timeout= (--episode-timeout). The finished batches are intact, so "
    "estimate() and save() still work."
)
NO_START = (
    "A worker died, or did not answer, {} times as it started and made its environments ({}). Every node needs "
    "rare-gym, the simulator, and memory for them."
)


@dataclass(eq=False)
class Job:
    method: str
    arguments: tuple[Any, ...] = ()
    n_episodes: int = 1
    words: str = "the probe episodes"
    worker: int | None = None  # the only one that may do it
    n_losses: int = 0
    seconds: float = 0.0


class _Call(NamedTuple):
    worker: int
    job: Job | None  # none for a ping
    began: float


class WorkerLost(RuntimeError):
    pass


class Pool:
    """:ivar is_guarded: whether environments run in processes of their own, as they do after any death at work.
    :ivar has_redrawn: whether episodes were lost that may themselves have been the cause.
    """

    def __init__(self, n_workers: int, timeout: float | None) -> None:
        self.n_workers = n_workers
        self.arguments: tuple[Any, ...] = ()  # of a worker
        self.slowest = 0.0  # seconds an episode
        self.is_guarded = timeout is not None
        self.has_redrawn = False
        self._timeout = timeout
        self._actors: list[Any] = []
        self._calls: dict[Any, _Call] = {}
        self._connection: str | None = None

    @contextmanager
    def working(self) -> Iterator[Any]:
        self.ray = connect(self.n_workers)
        if self._connection != (current := self._current_connection()):
            self._connection, self._actors = current, []
            atexit.register(_close, weakref.ref(self))  # after Ray's own, and so called before it
        try:
            self._actors += [self._new_actor() for _ in range(self.n_workers - len(self._actors))]
            yield self.ray
        except BaseException:
            status.note_step(is_timed=True)
            self.close()  # some may still be busy with what was abandoned
            raise

    def run(self, jobs: Iterable[Job], ahead: int = 1) -> Iterator[tuple[Job, Any]]:
        """Each job with its result, as it ends. Only `ahead` of them are taken before a worker is free.

        A worker gets one only as it has just answered, so that a death while it was idle is charged to none.
        """
        coming = iter(jobs)
        waiting = deque(job for _, job in zip(range(ahead), coming, strict=False))
        idle = list(range(self.n_workers))
        failed_starts = [0] * self.n_workers
        self._ping(idle)
        while waiting or any(call.job for call in self._calls.values()):
            (worker, job, _), answer = self._next_answer()
            if isinstance(answer, WorkerLost):
                failed_starts[worker] += job is None
                if failed_starts[worker] > MAX_ATTEMPTS:
                    raise WorkerLost(NO_START.format(MAX_ATTEMPTS, answer)) from answer
                if job is not None:
                    self._charge(job, answer)
                    waiting.appendleft(job)
                idle.append(worker)
                self._ping(idle)
                continue
            failed_starts[worker] = 0
            if following := next((one for one in waiting if one.worker in (None, worker)), None):
                waiting.remove(following)
                self._submit(worker, following)
                waiting.extend(job for _, job in zip(range(ahead - len(waiting)), coming, strict=False))
            else:
                idle.append(worker)
            if job is not None:
                yield job, answer
        self._calls = {}  # a worker that is still starting is asked again

    def ask(self, method: str, workers: Iterable[int], n_episodes: int = 1) -> list[Any]:
        jobs = [Job(method, n_episodes=n_episodes, worker=worker) for worker in workers]
        answers = dict(self.run(jobs, len(jobs)))
        return [answers[job] for job in jobs]

    def ask_once(self, jobs: list[Job]) -> list[Any]:
        """For jobs that a replacement could not do. Raises `WorkerLost`."""
        for job in jobs:
            self._submit(job.worker or 0, job)
        answers = {call.job: answer for call, answer in (self._next_answer() for _ in jobs)}
        for answer in answers.values():
            if isinstance(answer, WorkerLost):
                raise answer
        return [answers[job] for job in jobs]

    def _ping(self, idle: list[int]) -> None:
        while idle:
            self._submit(idle.pop(0), None)

    def _submit(self, worker: int, job: Job | None) -> None:
        request = ("ping",) if job is None else (job.method, *job.arguments)
        self._calls[self._actors[worker].call.remote(self.is_guarded, *request)] = _Call(worker, job, time.monotonic())

    def _deadline(self, call: _Call) -> float:
        if call.job is None:
            return call.began + 2 * START_SECONDS
        each = PATIENCE * (self._timeout or self.slowest or math.inf)
        return call.began + START_SECONDS + each * call.job.n_episodes

    def _next_answer(self) -> tuple[_Call, Any]:
        """A `WorkerLost` for one that has been replaced. The simulator's own exception is raised."""
        ray = self.ray
        self._show_status()
        late = min(self._calls, key=lambda ref: self._deadline(self._calls[ref]))
        left = max(self._deadline(self._calls[late]) - time.monotonic(), 0.0)
        ready, _ = ray.wait(list(self._calls), timeout=None if left == math.inf else left)
        call = self._calls.pop(ready[0] if ready else late)
        try:
            answer = ray.get(ready[0], timeout=START_SECONDS) if ready else WorkerLost("it was silent for too long")
        except ray.exceptions.RayError as error:
            answer = WorkerLost(str(error).strip().splitlines()[0])
            answer.__cause__ = error
        if isinstance(answer, Raised):
            raise answer.error()
        if isinstance(answer, WorkerLost):
            ray.kill(self._actors[call.worker])
            self._actors[call.worker] = self._new_actor()
        elif call.job is not None:
            call.job.seconds = time.monotonic() - call.began
            self.slowest = max(self.slowest, call.job.seconds / call.job.n_episodes)
        return call, answer

    def _show_status(self) -> None:
        oldest = next((call.job for call in self._calls.values() if call.job), None)
        status.note_step(is_timed=self._timeout is not None)
        status.note_episodes("" if oldest is None else f"{oldest.words} on a worker")

    def _charge(self, job: Job, loss: WorkerLost) -> None:
        ran_out_of_memory = isinstance(loss.__cause__, self.ray.exceptions.OutOfMemoryError)
        self.has_redrawn |= job.method == "collect" and (not self.is_guarded or ran_out_of_memory)
        self.is_guarded = CAN_GUARD
        job.n_losses += 1
        if job.n_losses == MAX_ATTEMPTS:
            raise WorkerLost(GAVE_UP.format(MAX_ATTEMPTS, job.words, loss)) from loss

    def _new_actor(self) -> Any:
        # No CPU is reserved: a simulator may only wait, and a reservation that cannot be met would hang.
        # But Ray places an actor that asks for nothing at random, whatever its strategy.
        return self.ray.remote(num_cpus=0, memory=2**20, scheduling_strategy="SPREAD")(Worker).remote(*self.arguments)

    def _current_connection(self) -> str | None:
        """Changes when the user shuts Ray down and starts it again, which ends our workers."""
        if not self.ray.is_initialized():
            return None
        context = self.ray.get_runtime_context()
        return str(context.get_node_id() + context.get_job_id())

    def close(self, waits: bool = True) -> None:
        """Each closes its environments. Without the wait, Ray ends it afterwards, since nothing refers to it."""
        actors, calls = self._actors, self._calls
        self._actors, self._calls = [], {}
        if not actors or self._connection != self._current_connection():
            return
        for ref in calls:
            with suppress(Exception):
                self.ray.cancel(ref)
        closing = [actor.close.remote() for actor in actors]
        if waits:
            try:
                self.ray.wait(closing, num_returns=len(closing), timeout=SECONDS_TO_CLOSE)
            finally:
                for actor in actors:
                    self.ray.kill(actor)


def _close(reference: "weakref.ref[Pool]") -> None:
    if (pool := reference()) is not None:
        pool.close()
