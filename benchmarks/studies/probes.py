"""What the probe episodes add to a run of 20,000 episodes. Run it on an idle machine."""

import statistics
import time
from contextlib import ExitStack
from typing import Any
from unittest import mock

import algorithms
from algorithms.base import RareEventAlgorithm
from algorithms.simulation import continuity
from benchmarks.harness.runs import command_line
from benchmarks.harness.store import measured_once
from benchmarks.harness.tables import publish, table
from benchmarks.problems.suite import CONTINUOUS
from examples import cartpole, cliff_walking

CASES = {
    "Batched pendulum, PG-AIS": ("PGAIS", CONTINUOUS),
    "Batched pendulum, Monte Carlo": ("MonteCarlo", CONTINUOUS),
    "CartPole problem, PG-AIS": ("PGAIS", cartpole.make_problem),
    "CartPole problem, Monte Carlo": ("MonteCarlo", cartpole.make_problem),
    "CliffWalking problem, PG-AIS": ("PGAIS", cliff_walking.make_problem),
}
CHECKS = (RareEventAlgorithm, "_prepare"), (continuity, "keep_references"), (continuity, "changed_meanwhile")


def measure(algorithm: str, env: Any, episodes: int, seed: int) -> tuple[float, float]:
    """The seconds of the checks and of all else, within one run: two runs differ by more than the checks take."""
    spent = []

    def timed(method: Any) -> Any:
        def call(*args: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            result = method(*args, **keywords)
            spent.append(time.perf_counter() - start)
            return result

        return call

    model = getattr(algorithms, algorithm)(env=env, seed=seed)
    with ExitStack() as patches:
        for owner, name in CHECKS:
            patches.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        start = time.perf_counter()
        model.learn(total_episodes=episodes)
        return sum(spent), time.perf_counter() - start - sum(spent)


def costs(quick: bool) -> list[list[str]]:
    rows = []
    for name, case in CASES.items():
        runs = [measure(*case, 200 if quick else 20_000, seed) for seed in range(1000, 1001 if quick else 1003)]
        checks, rest = (statistics.median(part) for part in zip(*runs, strict=True))
        rows.append([name, f"{rest:.2f}", f"{checks:.3f}", f"{checks / rest:.2%}"])
    return rows


def main() -> None:
    setup = command_line(__doc__)
    rows = measured_once("probes", setup, lambda: costs(setup.quick))
    header = ["Run", "Seconds without", "Seconds of probes", "Added"]
    publish(setup.page("speed.md"), "cost", table(header, rows))


if __name__ == "__main__":
    main()
