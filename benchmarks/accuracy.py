"""Accuracy and time of the defaults on the pendulums."""

from benchmarks.problems import PROBLEMS
from benchmarks.runs import Job, Store, command_line, trials
from benchmarks.tables import ACCURACY_COLUMNS, Summary, publish, table


def cases(quick: bool) -> list[list[Job]]:
    plan = [(problem, "PGAIS", episodes, 20) for episodes in (50_000, 10_000) for problem in ("discrete", "continuous")]
    plan += [("sigma0.2", "PGAIS", 50_000, 10), ("discrete", "VBAIS", 50_000, 10), ("continuous", "VBAIS", 50_000, 10)]
    return [
        trials(problem, name, episodes // 50 if quick else episodes, 1 if quick else n)
        for problem, name, episodes, n in plan
    ]


def main() -> None:
    setup = command_line(__doc__)
    store, groups = Store(setup.results / "runs.jsonl"), cases(setup.quick)
    store.run((job for jobs in groups for job in jobs), setup.n_processes)
    rows = [
        [
            PROBLEMS[jobs[0].problem].title,
            jobs[0].algorithm,
            f"{jobs[0].episodes:,}",
            *Summary(store.rows(jobs)).accuracy_cells(),
        ]
        for jobs in groups
    ]
    publish(
        setup.docs / "benchmarks.md", "accuracy", table(["Problem", "Algorithm", "Episodes", *ACCURACY_COLUMNS], rows)
    )


if __name__ == "__main__":
    main()
