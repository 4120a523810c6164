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
    """Adds processor time to each of the pendulum's steps."""

    def __init__(self, seconds: float = 1e-3) -> None:
        super().__init__(gym.make(CONTINUOUS))
        self.seconds = seconds

    def step(self, action: Any) -> Any:
        until = time.thread_time() + self.seconds
        while time.thread_time() < until:
            pass
        return self.env.step(action)


STEPS: dict[str, Callable[..., gym.Env]] = {"waits 20 ms": Waiting, "burns 1 ms": Burning}
# What a step does, the episodes, and the workers.
RUNS = [("waits 20 ms", 500, 1), ("waits 20 ms", 2_500, 16), ("waits 20 ms", 10_000, 16), ("burns 1 ms", 2_500, 2)]
N_BARE_STEPS = 200


def bare_step_seconds(env: gym.Env) -> float:
    env.reset(seed=0)
    start = time.perf_counter()
    for _ in range(N_BARE_STEPS):
        if any(env.step(np.zeros(1, env.action_space.dtype))[2:4]):
            env.reset()
    return (time.perf_counter() - start) / N_BARE_STEPS


def row_of(name: str, episodes: int, n_workers: int) -> list[str]:
    make, records = STEPS[name], []
    for env, n in ((partial(make, seconds=0), 0), (make, n_workers)):
        with PGAIS(env=env, seed=FIRST_SEED, n_workers=n) as model:
            began = time.perf_counter()
            model.estimate(n_episodes=2)  # starts the workers
            ready = time.perf_counter()
            model.learn(total_episodes=episodes)
            seconds = time.perf_counter() - ready
        records.append(model.record.to_arrays())
    same = all(np.array_equal(records[0][key], records[1][key]) for key in ("scores", "log_weights"))
    speed = model.record.n_steps * bare_step_seconds(make()) / seconds
    sizes = f"{episodes:,}", f"{model.record.sizes.max():.0f}", str(n_workers)
    return [name, *sizes, f"{ready - began:.0f}", f"{seconds:.0f}", f"{speed:.2f}", "yes" if same else "NO"]


def main() -> None:
    setup = command_line(__doc__)
    th.set_num_threads(1)
    runs = [(name, 50, 2) for name in STEPS] if setup.quick else RUNS
    rows = measured_once("workers", setup, lambda: [row_of(*run) for run in runs])
    header = ["Each step", "Episodes", "A batch", "Workers", "Seconds to start", "Seconds", "Speed-up", "Same episodes"]
    publish(setup.page("speed.md"), "workers", table(header, rows))


if __name__ == "__main__":
    main()
