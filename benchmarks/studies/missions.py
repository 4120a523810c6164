"""The defaults on long missions: their error, their rates, and how their cost grows with the horizon."""

import multiprocessing
import resource
import sys

import numpy as np

from benchmarks.harness.runs import FIRST_SEED, Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store, measured_once
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.mission_truths import truth, well_curve
from benchmarks.problems.missions import MAKERS, WELLS

EPISODES = {
    "well, 500 steps": 2_000,
    "well, 1,000 steps": 2_000,
    "well, 5,000 steps": 2_000,
    "wearing well": 2_000,
    "oscillator": 5_000,
    "long cartpole": 10_000,
}
LONGEST = Job("well, 10,000 steps", "PGAIS", 1_000, FIRST_SEED, {})
MISSION = 100_000  # steps, which a rate is to predict


def measure(job: Job) -> Row:
    model, row = timed(job, MAKERS[job.problem])
    rate = model.failure_rate()
    return row | {"rate": rate.rate, "rate_interval": rate.interval, "steady": rate.steady}


def peak_megabytes(job: Job) -> float:
    """Of a process that has done nothing else."""
    measure(job)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def accuracy_row(name: str, rows: list[Row]) -> list[object]:
    probability, error = truth(name)
    size = f"{np.median([row['effective_sample_size'] for row in rows]):,.0f}" if rows else "not run"
    known = f"{probability:.4g}" + f" ± {error:.1%}" * bool(error)
    return [name, f"{EPISODES[name]:,}", known, *Summary(rows, probability).accuracy_cells(), size]


def rate_row(name: str, rows: list[Row]) -> list[object]:
    steady = f"{sum(row['steady'] for row in rows)}/{len(rows)}"
    if WELLS[name][1]:
        return [name, steady, "", ""]
    curve = well_curve(MISSION)
    hazard = (curve[-1] - curve[-2]) / (1 - curve[-2])
    error = np.mean([abs(row["rate"] / hazard - 1) for row in rows])
    low, high = -np.expm1(-MISSION * np.array([row["rate_interval"] for row in rows]).T)
    return [name, steady, f"{error:.2%}", f"{((low <= curve[-1]) & (curve[-1] <= high)).sum()}/{len(rows)}"]


def plan(quick: bool) -> dict[str, list[Job]]:
    return {name: trials(name, "PGAIS", *((50, 1) if quick else (n, 10))) for name, n in EPISODES.items()}


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "missions"), setup.page("missions.md")
    groups = plan(setup.quick)
    store.run((job for jobs in groups.values() for job in jobs), measure)
    found = {name: store.rows(jobs) for name, jobs in groups.items()}
    header = ["Problem", "Episodes", "Truth", *ACCURACY_COLUMNS, "Effective size"]
    publish(page, "missions", table(header, [accuracy_row(*item) for item in found.items()]))
    header = ["Measured on", "Steady", "Mean error of the rate", f"Intervals that hold {MISSION:,} steps"]
    publish(page, "rates", table(header, [rate_row(name, found[name]) for name in WELLS if found.get(name)]))

    def peak() -> float:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(peak_megabytes, [LONGEST._replace(episodes=16) if setup.quick else LONGEST])

    megabytes = measured_once("mission_memory", setup, peak)
    publish(page, "memory", f"{LONGEST.episodes:,} episodes of the {LONGEST.problem}, peak at {megabytes:,.0f} MB.")


if __name__ == "__main__":
    main()
