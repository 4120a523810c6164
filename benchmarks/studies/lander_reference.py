"""Recomputes the lander's failure probability, as the mean of many independent particle systems."""

import time

import numpy as np

from benchmarks.harness.runs import Job, Row, command_line, seconds_since, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import publish, table
from benchmarks.problems.lander_truth import one_estimate


def measure(job: Job) -> Row:
    start = time.perf_counter()
    probability = one_estimate(job.episodes, np.random.default_rng(job.seed))
    return job._asdict() | {"probability": probability, "seconds": seconds_since(start)}


def main() -> None:
    setup = command_line(__doc__)
    store = Store(setup, "lander_reference")
    n_particles, n_systems = (50, 2) if setup.quick else (1_000, 240)
    jobs = trials("lander", "particles", n_particles, n_systems)
    store.run(jobs, measure)
    estimates = np.array([row["probability"] for row in store.rows(jobs)])
    error = estimates.std(ddof=1) / np.sqrt(len(estimates))
    row = [len(estimates), f"{n_particles:,}", f"{estimates.mean():.3g}", f"{error:.2g}"]
    header = ["Systems", "Particles in each", "Probability", "Standard error"]
    publish(setup.page("own-noise.md"), "lander-reference", table(header, [row]))


if __name__ == "__main__":
    main()
