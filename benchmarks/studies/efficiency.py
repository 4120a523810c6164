"""How many of a run's episodes are effective, and where the others go."""

import numpy as np

from algorithms.training.settings import Settings
from benchmarks.harness.runs import Job, Row, command_line, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.suite import PROBLEMS

ONE_DECISION = {"half": 10_000, "once": 6_000, "held": 6_000}  # with their episodes
LOSSES = ["The climb", "Batches that count less", "Defensive", "The fit", "Effective"]


def _trials(problem: str, episodes: int, quick: bool, **options: int) -> list[Job]:
    return trials(problem, "PGAIS", episodes // 50 if quick else episodes, 1 if quick else 20, **options)


def one_decision(quick: bool) -> list[list[Job]]:
    return [_trials(problem, episodes, quick) for problem, episodes in ONE_DECISION.items()]


def broken_down(quick: bool) -> list[list[Job]]:
    pendulums = [_trials(problem, n, quick) for n in (50_000, 5_000) for problem in ("discrete", "continuous")]
    unchosen = _trials("continuous", 50_000, quick, start_candidates=1)
    return [*pendulums, unchosen, _trials("sigma0.2", 50_000, quick), *one_decision(quick)[:2]]


def shares_lost(rows: list[Row]) -> np.ndarray:
    """Of all episodes, to each of LOSSES in turn. Defensive ones add nothing, and the fit gets the rest."""
    total, climbing, counted, effective = (
        np.mean([row[name] for row in rows])
        for name in ("n_episodes", "n_climbing", "n_counted", "effective_sample_size")
    )
    left = [total, total - climbing, counted, counted * (1 - Settings.scout_share), effective, 0.0]
    return -np.diff(left) / total


def _labels(job: Job) -> list[str]:
    return [PROBLEMS[job.problem].title + (", start not chosen" if job.options else ""), f"{job.episodes:,}"]


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "runs"), setup.page("efficiency.md")
    groups = one_decision(setup.quick), broken_down(setup.quick)
    store.run(job for group in groups for jobs in group for job in jobs)

    rows = []
    for jobs in groups[0]:
        runs = Summary(store.rows(jobs))
        shares = [row["effective_sample_size"] / row["n_episodes"] for row in runs.rows]
        effective = f"{np.mean(shares):.0%} ({min(shares):.0%})" if shares else "not run"
        rows.append([*_labels(jobs[0]), *runs.accuracy_cells(), effective])
    publish(page, "one-decision", table(["Problem", "Episodes", *ACCURACY_COLUMNS, "Effective (least)"], rows))

    measured = [(jobs[0], found) for jobs in groups[1] if (found := store.rows(jobs))]
    rows = [[*_labels(job), *(f"{share:.0%}" for share in shares_lost(found))] for job, found in measured]
    publish(page, "losses", table(["Problem", "Episodes", *LOSSES], rows))


if __name__ == "__main__":
    main()
