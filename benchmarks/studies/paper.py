"""The paper's five tables and three figures, with our runs beside the published numbers."""

from dataclasses import replace

import numpy as np

from benchmarks.harness.runs import Job, Row, Setup, command_line
from benchmarks.harness.store import Store
from benchmarks.harness.tables import Summary, publish, table
from benchmarks.studies import paper_figures
from benchmarks.studies.paper_plan import ALGORITHMS, PUBLISHED, Plan, cells


class Results:
    """Those of the preset take hours, and so have a file of their own, which `--again` leaves alone."""

    def __init__(self, setup: Setup) -> None:
        self._preset = Store(replace(setup, again=False), "paper_preset")
        self._defaults = Store(setup, "runs")

    def run(self, jobs: list[Job]) -> None:
        self._preset.run(job for job in jobs if "preset" in job.options)
        self._defaults.run(job for job in jobs if "preset" not in job.options)

    def rows(self, jobs: list[Job]) -> list[Row]:
        return self._preset.rows(jobs) + self._defaults.rows(jobs)


def ours(store: Results, jobs: list[Job], signed: bool = False) -> str:
    errors = Summary(store.rows(jobs)).errors
    if not len(errors):
        return "not run"
    values = errors if signed else np.abs(errors)
    return f"{values.mean():.3f} ± {values.std(ddof=1) if len(values) > 1 else np.nan:.3f} ({len(values)})"


def published(name: str, method: str, index: int) -> str:
    return "{:.2f} ± {:.2f}".format(*PUBLISHED[name][method][index])


def main_table(name: str, plan: Plan, store: Results) -> str:
    rows = []
    for method in ALGORITHMS:
        for index, cell in enumerate(cells(method)):
            variants = ({} if method == "MC" else {"preset": "paper"}, {})
            measured = [ours(store, plan.jobs(method, *cell, **options), signed=name == "bias") for options in variants]
            rows.append([method, *cell, published(name, method, index), *measured])
    return table(["Method", "Pendulum", "M", "Published", "Our paper preset", "Our defaults"], rows)


def ablation_table(option: str, plan: Plan, store: Results) -> str:
    rows = []
    for method in PUBLISHED[option]:
        for index, cell in enumerate(cells(method)):
            theirs = [published("error", method, index), published(option, method, index)]
            measured = [ours(store, jobs) for jobs in plan.ablation(option, method, *cell)]
            rows.append([method, *cell, *(theirs[::-1] if option == "pretrain" else theirs), *measured])
    return table(
        ["Method", "Pendulum", "M", "Published, without", "Published, with", "Ours, without", "Ours, with"], rows
    )


def verdict_table(plan: Plan, store: Results) -> str:
    jobs, rows = {job.key: job for job in plan.all_jobs()}.values(), []
    for method in ("CEM", "PG", "VB"):
        for settings, preset in (("our paper preset", True), ("our defaults", False)):
            chosen = [job for job in jobs if (job.algorithm, "preset" in job.options) == (ALGORITHMS[method], preset)]
            runs = Summary(store.rows(chosen))
            verdicts = runs.out_of(runs.reliable), runs.held_when_reliable, runs.silent_misses.sum()
            # The preset's verdict follows from its settings, and is not measured.
            rows.append([method, settings, runs.out_of(runs.held), *(("never", "", "") if preset else verdicts)])
    header = ["Intervals that hold", "Reliable", "Of those, intervals that hold", "Silent misses"]
    return table(["Method", "Settings", *header], rows)


def main() -> None:
    setup = command_line(__doc__)
    plan, store, page = Plan(setup.quick), Results(setup), setup.page("paper.md")
    store.run(plan.all_jobs())
    for name in ("error", "bias"):
        publish(page, name, main_table(name, plan, store))
    for option in ("pretrain", "defensive", "baseline"):
        publish(page, option, ablation_table(option, plan, store))
    publish(page, "verdicts", verdict_table(plan, store))
    paper_figures.write(setup, plan.episodes)


if __name__ == "__main__":
    main()
