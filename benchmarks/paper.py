"""The paper's five tables and three figures, with our runs beside the published numbers."""

import numpy as np

from benchmarks import paper_figures
from benchmarks.paper_plan import ALGORITHMS, PUBLISHED, Plan, cells
from benchmarks.runs import Job, Store, command_line
from benchmarks.tables import Summary, publish, table


def ours(store: Store, jobs: list[Job], signed: bool = False) -> str:
    errors = Summary(store.rows(jobs)).errors
    if not len(errors):
        return "not run"
    values = errors if signed else np.abs(errors)
    return f"{values.mean():.3f} ± {values.std(ddof=1) if len(values) > 1 else np.nan:.3f} ({len(values)})"


def published(name: str, method: str, index: int) -> str:
    return "{:.2f} ± {:.2f}".format(*PUBLISHED[name][method][index])


def main_table(name: str, plan: Plan, store: Store) -> str:
    rows = []
    for method in ALGORITHMS:
        for index, cell in enumerate(cells(method)):
            variants = ({} if method == "MC" else {"preset": "paper"}, {})
            measured = [ours(store, plan.jobs(method, *cell, **options), signed=name == "bias") for options in variants]
            rows.append([method, *cell, published(name, method, index), *measured])
    return table(["Method", "Pendulum", "M", "Published", "Our paper preset", "Our defaults"], rows)


def ablation_table(option: str, plan: Plan, store: Store) -> str:
    rows = []
    for method in PUBLISHED[option]:
        for index, cell in enumerate(cells(method)):
            theirs = [published("error", method, index), published(option, method, index)]
            measured = [ours(store, jobs) for jobs in plan.ablation(option, method, *cell)]
            rows.append([method, *cell, *(theirs[::-1] if option == "pretrain" else theirs), *measured])
    return table(
        ["Method", "Pendulum", "M", "Published, without", "Published, with", "Ours, without", "Ours, with"], rows
    )


def main() -> None:
    setup = command_line(__doc__)
    plan, store, page = Plan(setup.quick), Store(setup.results / "runs.jsonl"), setup.docs / "paper.md"
    store.run(plan.all_jobs(), setup.n_processes)
    for name in ("error", "bias"):
        publish(page, name, main_table(name, plan, store))
    for option in ("pretrain", "defensive", "baseline"):
        publish(page, option, ablation_table(option, plan, store))
    paper_figures.write(setup, plan.episodes)


if __name__ == "__main__":
    main()
