"""Cuts waves into jobs that get smaller towards a batch's end, so that all workers finish together."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from algorithms.run.episodes import Wave

JOBS_A_WORKER = 2  # into which all that is left would be cut
# A share of a wave draws for all of it at each step. It has enough episodes for a step of theirs to take this long:
LEAST_STEP_SECONDS = 0.002


class Shares:
    """:ivar step_seconds: of one episode in the latest job, with its part of the drawing and the sending."""

    def __init__(self, n_workers: int) -> None:
        self.step_seconds = math.inf
        self._n_workers = n_workers

    def cut(self, waves: Sequence[Wave], may_cut: Callable[[Wave], bool]) -> Iterator[list[Wave]]:
        queue = deque(waves)
        n_left = sum(len(wave.seeds) for wave in waves)
        while queue:
            size = math.ceil(max(n_left / (JOBS_A_WORKER * self._n_workers), LEAST_STEP_SECONDS / self.step_seconds))
            size = min(size, math.ceil(sum(len(wave.seeds) for wave in waves) / self._n_workers))
            job = [queue.popleft()]
            if (n_taken := len(job[0].seeds)) >= 2 * size and self._n_workers > 1 and may_cut(job[0]):
                job[0], rest = job[0].cut(n_taken := size)
                queue.appendleft(rest)
            while queue and n_taken + len(queue[0].seeds) <= size:
                job.append(queue.popleft())
                n_taken += len(job[-1].seeds)
            n_left -= n_taken
            yield job
