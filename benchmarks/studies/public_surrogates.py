"""200 calls on each problem of the public suite: PG-AIS with a learned surrogate, beside active learning."""

import numpy as np

from benchmarks.harness.runs import Job, Row, Setup, command_line, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import Summary, publish, table
from benchmarks.peers import public_methods
from benchmarks.peers.active_learning import ak_mcs
from benchmarks.problems.surrogates import GIVEN, LEARNED, truth
from benchmarks.studies.public import truths
from benchmarks.studies.surrogates import VERDICT_COLUMNS, plan, verdict_cells

CALLS, N_TRIALS = 200, 5
METHODS: dict[str, dict] = {"PGAIS": {"surrogate": "learned"}, "AK-MCS": {}}


def measure(job: Job) -> Row:
    return public_methods.measure(job) if job.algorithm == "PGAIS" else ak_mcs(job)


def totals(method: str, summaries: list[Summary]) -> list[object]:
    if not (summaries := [one for one in summaries if len(one)]):
        return [method, *["not run"] * (len(VERDICT_COLUMNS) + 4)]
    errors, pooled = np.array([one.mean_error for one in summaries]), Summary.joined(summaries)
    within = f"{(errors <= 0.05).sum()}/{len(errors)}"
    seconds = f"{np.median(pooled.seconds):.0f}"
    return [method, f"{np.median(errors):.2%}", within, pooled.out_of(pooled.reliable), *verdict_cells(pooled), seconds]


def verdicts(setup: Setup, suite: list[Summary]) -> str:
    """Of these runs and those of the study with a controller in the loop."""
    store = Store(setup, "surrogates")
    plants, given = (
        [Summary(store.rows(plan(name, setup.quick)), truth(name)) for name in names] for names in (LEARNED, GIVEN)
    )
    groups = {"Learned: the plants and the suite": plants + suite, "Given, all of them wrong on purpose": given}
    pooled = {title: Summary.joined(summaries) for title, summaries in groups.items()}
    rows = [[title, runs.out_of(runs.reliable), *verdict_cells(runs)] for title, runs in pooled.items() if len(runs)]
    return table(["Surrogate", "Reliable", *VERDICT_COLUMNS], rows)


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "public_surrogates"), setup.page("surrogates.md")
    truth_of = {name: values[0] for name, values in truths(setup).items()}
    page.commits.clear()
    n_trials = 1 if setup.quick else N_TRIALS
    jobs = {
        method: [trials(name, method, CALLS, n_trials, **options) for name in truth_of]
        for method, options in METHODS.items()
    }
    store.run((job for groups in jobs.values() for group in groups for job in group), measure)
    results = {
        method: [Summary(store.rows(group), truth_of[group[0].problem]) for group in groups]
        for method, groups in jobs.items()
    }
    header = ["Method", "Median error", "Within 5%", "Reliable", *VERDICT_COLUMNS, "Seconds"]
    publish(page, "suite", table(header, [totals(*item) for item in results.items()]))
    rows = [
        [name, *ours.accuracy_cells()[:4], peer.accuracy_cells()[0]]
        for name, ours, peer in zip(truth_of, *results.values(), strict=True)
    ]
    header = ["Problem", "PG-AIS", "Its worst run", "Its intervals that hold", "Reliable", "AK-MCS"]
    publish(page, "problems", table(header, rows))
    publish(page, "verdicts", verdicts(setup, results["PGAIS"]))


if __name__ == "__main__":
    main()
