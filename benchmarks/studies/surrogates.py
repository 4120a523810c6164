"""A few hundred real episodes and a surrogate, learned or given, on problems with a controller in the loop."""

import numpy as np

from benchmarks.harness.runs import Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.surrogates import CASES, GIVEN, LEARNED, truth

N_TRIALS = 20
QUICK = {"surrogate_episodes": 300}
VERDICT_COLUMNS = ["Reliable runs that hold", "Reliable, and over 4 errors off"]


def measure(job: Job) -> Row:
    case = CASES[job.problem]
    model, row = timed(job._replace(options=job.options | {"surrogate": case.surrogate}), case.make)
    return row | {"options": job.options, "plain": model.record.plain_mean().value}


def verdict_cells(runs: Summary) -> list[object]:
    return [runs.held_when_reliable, (runs.reliable & (np.abs(runs.errors) > 4 * runs.relative_errors)).sum()]


def row_of(name: str, rows: list[Row]) -> list[object]:
    runs = Summary(rows, truth(name))
    plain = f"{np.mean([abs(row['plain'] / truth(name) - 1) for row in rows]):.1%}" if rows else ""
    return [name, *runs.accuracy_cells(), *(verdict_cells(runs) if rows else ["", ""]), plain]


def plan(name: str, quick: bool) -> list[Job]:
    return trials(name, "PGAIS", 70, 1, **QUICK) if quick else trials(name, "PGAIS", CASES[name].episodes, N_TRIALS)


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "surrogates"), setup.page("surrogates.md")
    jobs = {name: plan(name, setup.quick) for name in CASES}
    store.run((job for group in jobs.values() for job in group), measure)
    header = ["Problem", *ACCURACY_COLUMNS, *VERDICT_COLUMNS, "Error without the control variate"]
    for marker, names in (("learned", LEARNED), ("given", GIVEN)):
        publish(page, marker, table(header, [row_of(name, store.rows(jobs[name])) for name in names]))


if __name__ == "__main__":
    main()
