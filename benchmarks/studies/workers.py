"""How a run's time falls with the number of Ray workers. Run it on an idle machine."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th

from algorithms import PGAIS
from benchmarks.harness.runs import FIRST_SEED, command_line
from benchmarks.harness.store import measured_once
from benchmarks.harness.tables import publish, table
from benchmarks.problems.fragile import Waiting
from benchmarks.problems.suite import CONTINUOUS


class Burning(gym.Wrapper):
    """Adds 1 ms of processor time to each of the pendulum's steps."""

    def __init__(self) -> None:
        super().__init__(gym.make(CONTINUOUS))

    def step(self, action: Any) -> Any:
        until = time.thread_time() + 1e-3
        while time.thread_time() < until:
            pass
        return self.env.step(action)


def scaling(name: str, env: Callable[[], gym.Env], counts: tuple[int, ...], episodes: int) -> list[list[str]]:
    runs = []
    for n_workers in counts:
        with PGAIS(env=env, seed=FIRST_SEED, n_workers=n_workers) as model:
            began = time.perf_counter()
            model.estimate(n_episodes=2)  # starts the workers, and plays the first probes
            ready = time.perf_counter()
            model.learn(total_episodes=episodes)
            runs.append((ready - began, time.perf_counter() - ready, model.record.to_arrays()))
    _, alone, first = runs[0]
    rows = []
    for n_workers, (start, seconds, record) in zip(counts, runs, strict=True):
        same = "yes" if all(np.array_equal(array, first[key]) for key, array in record.items()) else "NO"
        rows.append([name, str(n_workers), f"{start:.0f}", f"{seconds:.1f}", f"{alone / seconds:.2f}", same])
    return rows


def measure_all(quick: bool) -> list[list[str]]:
    episodes, many = (50, 2) if quick else (3_000, 16)
    return scaling("waits 20 ms", Waiting, (1, many), episodes) + scaling("burns 1 ms", Burning, (1, 2), episodes)


def main() -> None:
    setup = command_line(__doc__)
    th.set_num_threads(1)
    rows = measured_once("workers", setup, partial(measure_all, setup.quick))
    header = ["Each step", "Workers", "Seconds to start", "Seconds", "Speed-up", "Same episodes and weights"]
    publish(setup.page("speed.md"), "workers", table(header, rows))


if __name__ == "__main__":
    main()
