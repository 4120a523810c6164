"""Recomputes the lander's failure probability: in the air by particles, and on a hill by fixed importance sampling."""

import time

import numpy as np
from scipy import stats

from benchmarks.harness.runs import Job, Row, command_line, seconds_since, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import publish, table
from benchmarks.problems import lander_hills, lander_truth

# Its estimator, its name, the episodes in each estimate, and their number.
PARTS = {
    "particles": (lander_truth.one_estimate, "In the air", 1_000, 240),
    "hills": (lander_hills.one_estimate, "After touching the ground", 1_000, 160),
}


def measure(job: Job) -> Row:
    start = time.perf_counter()
    probability = PARTS[job.algorithm][0](job.episodes, np.random.default_rng(job.seed))
    return job._asdict() | {"probability": probability, "seconds": seconds_since(start)}


def main() -> None:
    setup = command_line(__doc__)
    store = Store(setup, "lander_reference")
    rows, means, errors = [], [], []
    for method, (_, title, *sizes) in PARTS.items():
        jobs = trials("lander", method, *(50, 2) if setup.quick else sizes)
        store.run(jobs, measure)
        estimates = [row["probability"] for row in store.rows(jobs)]
        means.append(np.mean(estimates))
        errors.append(stats.sem(estimates))
        rows.append([title, f"{len(jobs)} of {jobs[0].episodes:,}", f"{means[-1]:.3g}", f"{errors[-1]:.2g}"])
    rows.append(["Together", "", f"{sum(means):.3g}", f"{np.hypot(*errors):.2g}"])
    header = ["It leans too far", "Estimates, and episodes in each", "Probability", "Standard error"]
    publish(setup.page("own-noise.md"), "lander-reference", table(header, rows))


if __name__ == "__main__":
    main()
