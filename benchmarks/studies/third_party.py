"""The defaults on Gymnasium's CliffWalking, through AdversarialWrapper."""

import numpy as np

from benchmarks.harness.runs import Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.grids import MAKERS, truths


def measure(job: Job) -> Row:
    return timed(job, MAKERS[job.problem])[1]


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "third_party"), setup.page("accuracy.md")
    episodes, n_trials = (300, 1) if setup.quick else (20_000, 10)
    groups = [trials(name, algorithm, episodes, n_trials) for name in MAKERS for algorithm in ("PGAIS", "VBAIS")]
    store.run((job for jobs in groups for job in jobs), measure)

    truth_of = truths()
    rows = []
    for jobs in groups:
        truth = truth_of[jobs[0].problem]
        runs = Summary(store.rows(jobs), truth)
        # From the larger of the errors seen and claimed, so that a lucky standard error does not flatter us.
        variance = max(np.mean(runs.errors**2), np.mean(runs.relative_errors**2))
        rows.append(
            [
                jobs[0].problem,
                f"{truth:.3g}",
                jobs[0].algorithm,
                *runs.accuracy_cells(),
                f"{runs.errors.mean():+.2%}",
                f"{1 / (truth * variance * episodes):,.0f}",
            ]
        )
    publish(
        page,
        "third-party",
        table(["Problem", "Truth", "Algorithm", *ACCURACY_COLUMNS, "Mean signed error", "Saving"], rows),
    )


if __name__ == "__main__":
    main()
