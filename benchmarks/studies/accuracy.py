"""Accuracy and time of the defaults on the pendulums."""

from benchmarks.harness.runs import Job, command_line, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.suite import PROBLEMS


def cases(quick: bool) -> list[list[Job]]:
    pendulums = "discrete", "continuous"
    plan: list[tuple[str, str, int, dict[str, int]]] = [
        *((problem, "PGAIS", episodes, {}) for episodes in (50_000, 10_000, 5_000, 1_000) for problem in pendulums),
        ("sigma0.2", "PGAIS", 50_000, {}),
        *((problem, "PGAIS", 50_000, {"start_candidates": 1}) for problem in pendulums),
        *((problem, "VBAIS", 50_000, {}) for problem in pendulums),
    ]
    return [
        trials(problem, name, episodes // 50 if quick else episodes, 1 if quick else 20, **options)
        for problem, name, episodes, options in plan
    ]


def main() -> None:
    setup = command_line(__doc__)
    store, groups = Store(setup, "runs"), cases(setup.quick)
    store.run(job for jobs in groups for job in jobs)
    rows = [
        [
            PROBLEMS[jobs[0].problem].title,
            jobs[0].algorithm + "".join(f", `{name}={value}`" for name, value in jobs[0].options.items()),
            f"{jobs[0].episodes:,}",
            *Summary(store.rows(jobs)).accuracy_cells(),
        ]
        for jobs in groups
    ]
    publish(setup.page("accuracy.md"), "accuracy", table(["Problem", "Algorithm", "Episodes", *ACCURACY_COLUMNS], rows))


if __name__ == "__main__":
    main()
