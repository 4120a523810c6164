"""How often the intervals hold, and whether a wrong answer ever passes as reliable."""

from benchmarks.harness.runs import Job, command_line, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.suite import PROBLEMS
from benchmarks.studies.efficiency import ONE_DECISION
from benchmarks.studies.own_models import OWN_MODELS

PEERS = ("VBAIS", "CEM", "MonteCarlo")
STARVED = (1_000, 5_000)
EARLY_STOP = ("discrete", "continuous", "walk", "ruin", "rp111", "fault")
# These have budgets of their own: episodes, and runs of PG-AIS and of VB-AIS.
MANY_WAYS = {"twelve": (30_000, 20, 2), "turned": (30_000, 10, 2), "six": (20_000, 10, 2), "rp63": (10_000, 10, 2)}


class Plan:
    def __init__(self, quick: bool) -> None:
        self._quick = quick
        apart = *MANY_WAYS, *ONE_DECISION, *OWN_MODELS
        self.names = ["walk", "ruin"] if quick else [name for name in PROBLEMS if name not in apart]

    def _trials(self, name: str, algorithm: str, episodes: int, n_trials: int, **options: float) -> list[Job]:
        return trials(
            name, algorithm, episodes // 25 if self._quick else episodes, 1 if self._quick else n_trials, **options
        )

    def full(self, name: str, algorithm: str = "PGAIS") -> list[Job]:
        return self._trials(name, algorithm, 50_000, {"PGAIS": 15, "VBAIS": 1}.get(algorithm, 2))

    def starved(self, episodes: int, algorithm: str) -> list[Job]:
        return [
            job
            for name in self.names
            for job in self._trials(name, algorithm, episodes, 10 if algorithm == "PGAIS" else 1)
        ]

    def stopped_early(self) -> list[Job]:
        return [
            job for name in EARLY_STOP for job in self._trials(name, "PGAIS", 50_000, 10, target_relative_error=0.05)
        ]

    def many_ways(self) -> dict[tuple[str, str], list[Job]]:
        return {
            (name, algorithm): self._trials(name, algorithm, episodes, n_trials)
            for name, (episodes, *counts) in MANY_WAYS.items()
            for algorithm, n_trials in zip(("PGAIS", "VBAIS"), counts, strict=True)
        }

    def groups(self) -> dict[tuple[str, str], list[Job]]:
        groups = {}
        for algorithm in ("PGAIS", *PEERS):
            groups[algorithm, "50,000"] = [job for name in self.names for job in self.full(name, algorithm)]
            groups |= {(algorithm, f"{episodes:,}"): self.starved(episodes, algorithm) for episodes in STARVED}
        return groups | {("PGAIS", "until 5% error"): self.stopped_early()}


def main() -> None:
    setup = command_line(__doc__)
    plan, store, page = Plan(setup.quick), Store(setup, "runs"), setup.page("validation.md")
    store.run(job for jobs in (*plan.groups().values(), *plan.many_ways().values()) for job in jobs)

    totals = []
    for labels, jobs in plan.groups().items():
        runs = Summary(store.rows(jobs))
        totals.append(
            [
                *labels,
                runs.out_of(runs.held),
                runs.out_of(runs.reliable),
                runs.held_when_reliable,
                runs.silent_misses.sum(),
            ]
        )
    header = ["Algorithm", "Episodes", "Intervals that hold", "Reliable", "Hold when reliable", "Silent misses"]
    publish(page, "totals", table(header, totals))

    rows = [
        [PROBLEMS[name].title, f"{PROBLEMS[name].truth:.4g}", *Summary(store.rows(plan.full(name))).accuracy_cells()]
        for name in plan.names
    ]
    publish(page, "problems", table(["Problem", "Truth", *ACCURACY_COLUMNS], rows))

    def cell(name: str, algorithm: str) -> str:
        runs = Summary(store.rows(plan.full(name, algorithm)))
        return f"{runs.mean_error:.1%} ({runs.out_of(runs.reliable)})" if len(runs) else "not run"

    rows = [[PROBLEMS[name].title, *(cell(name, algorithm) for algorithm in PEERS)] for name in plan.names]
    publish(page, "peers", table(["Problem", *PEERS], rows))

    rows = []
    for (name, algorithm), jobs in plan.many_ways().items():
        runs = Summary(store.rows(jobs))
        modes = ", ".join(map(str, sorted({row["n_modes"] for row in runs.rows})))
        labels = PROBLEMS[name].title, f"{PROBLEMS[name].truth:.4g}", f"{jobs[0].episodes:,}", algorithm
        rows.append([*labels, *runs.accuracy_cells(), modes])
    publish(page, "many-ways", table(["Problem", "Truth", "Episodes", "Algorithm", *ACCURACY_COLUMNS, "Modes"], rows))


if __name__ == "__main__":
    main()
