"""A limit state, a requirement over time, sensitivities, and the speed of a user's batched simulator."""

import time
from typing import Any

import numpy as np

import algorithms
from benchmarks.harness.runs import FIRST_SEED, Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store, measured_once
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.suite import CONTINUOUS, PROBLEMS, UnequalSum
from examples.batched_pole import Pole

OWN_MODELS = {"beam": (10_000, 20), "running": (20_000, 10), "unequal-sum": (10_000, 20)}  # episodes and runs
TIMED = {"PGAIS": 20_000, "MonteCarlo": 500_000}  # episodes
N_TIMINGS = 3


def measure(job: Job) -> Row:
    model, row = timed(job)
    entries = model.sensitivity() if job.problem == "unequal-sum" and row["probability"] else []
    return row | {"sensitivities": [[one.shift, one.spread, one.shift_error, one.spread_error] for one in entries]}


def sensitivity_table(rows: list[Row]) -> str:
    found = np.array([row["sensitivities"] for row in rows if row["sensitivities"]]).reshape(-1, 4, 4)
    lines = []
    for kind, (name, truths) in enumerate(zip(("shift", "spread"), UnequalSum().exact_sensitivities, strict=True)):
        for index, truth in enumerate(truths if len(found) else []):
            values, errors = found[:, index, kind], found[:, index, 2 + kind]
            label = f"{UnequalSum.DEVIATIONS[index]:g}" + ("" if UnequalSum.GAINS[index] else ", without effect")
            misses = np.abs(values - truth) / errors
            figures = f"{truth:.3f}", f"{values.mean():.3f}", f"{np.median(errors):.3f}", f"{misses.max():.1f}"
            lines.append([label, name, *figures])
    return table(["Deviation", "Derivative", "Exact", "Mean", "Standard error", "Worst run, in standard errors"], lines)


def steps_a_second(algorithm: str, env: Any, episodes: int, seed: int) -> float:
    model = getattr(algorithms, algorithm)(env=env, seed=seed)
    start = time.perf_counter()
    return model.learn(total_episodes=episodes).num_timesteps / (time.perf_counter() - start)


def speeds(quick: bool) -> dict[str, list[float]]:
    """The median of runs that take turns."""
    found = {}
    for algorithm, episodes in TIMED.items():
        episodes //= 50 if quick else 1
        seeds = range(FIRST_SEED, FIRST_SEED + N_TIMINGS)
        rates = [[steps_a_second(algorithm, env, episodes, seed) for env in (Pole, CONTINUOUS)] for seed in seeds]
        found[algorithm] = np.median(rates, axis=0).round().tolist()
    return found


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "own_models"), setup.page("other-models.md")
    groups = {
        name: trials(name, "PGAIS", episodes // 20 if setup.quick else episodes, 1 if setup.quick else n_runs)
        for name, (episodes, n_runs) in OWN_MODELS.items()
    }
    store.run((job for jobs in groups.values() for job in jobs), measure)

    rows = []
    for name, jobs in groups.items():
        labels = PROBLEMS[name].title, f"{PROBLEMS[name].truth:.3g}", f"{jobs[0].episodes:,}"
        rows.append([*labels, *Summary(store.rows(jobs)).accuracy_cells()])
    publish(page, "accuracy", table(["Problem", "Truth", "Episodes", *ACCURACY_COLUMNS], rows))
    publish(page, "sensitivities", sensitivity_table(store.rows(groups["unequal-sum"])))
    rates = measured_once("batched_speed", setup, lambda: speeds(setup.quick))
    rows = [[name, f"{own:,.0f}", f"{ours:,.0f}", f"{own / ours:.2f}"] for name, (own, ours) in rates.items()]
    publish(page, "speed", table(["Algorithm", "The example's steps/s", "The built-in pendulum's", "Ratio"], rows))


if __name__ == "__main__":
    main()
