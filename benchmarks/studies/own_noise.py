"""The defaults on stock environments that fail through their own randomness, beside subset simulation."""

import numpy as np

from benchmarks.harness.runs import FIRST_SEED, Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, WORST_RELIABLE, Summary, publish, table
from benchmarks.peers import subset_simulation
from benchmarks.problems.own_noise import MAKERS
from benchmarks.problems.own_noise_truths import truth

PEER = "subset simulation"
FIRST_SEEDS = {"lander": FIRST_SEED + 20}  # the twenty before these are tuning seeds there


def measure(job: Job) -> Row:
    if job.algorithm == PEER:
        return subset_simulation.measure(job, MAKERS[job.problem], truth(job.problem).probability)
    return timed(job, MAKERS[job.problem])[1]


def plan(quick: bool) -> list[list[Job]]:
    episodes, n_trials = (300, 1) if quick else (20_000, 10)
    return [
        trials(name, algorithm, episodes, n_trials, FIRST_SEEDS.get(name, FIRST_SEED))
        for name in MAKERS
        for algorithm in ("PGAIS", PEER)
    ]


def main() -> None:
    setup = command_line(__doc__)
    store, groups = Store(setup, "own_noise"), plan(setup.quick)
    store.run((job for jobs in groups for job in jobs), measure)
    rows = []
    for jobs in groups:
        name, method = jobs[0].problem, jobs[0].algorithm
        probability, error = truth(name)
        runs = Summary(store.rows(jobs), probability)
        known = f"{probability:.3g}" + f" ± {error:.1%}" * bool(error)
        row = [name, known, method, *runs.accuracy_cells(), "", ""]
        if len(runs):
            row[-2] = f"{np.mean([one['n_episodes'] for one in runs.rows]):,.0f}"
        if method == PEER:
            row[3 + ACCURACY_COLUMNS.index("Reliable")] = ""
        else:
            row[-1] = runs.worst_reliable_cell(error)
        rows.append(row)
    header = ["Problem", "Truth", "Method", *ACCURACY_COLUMNS, "Episodes", WORST_RELIABLE]
    publish(setup.page("own-noise.md"), "own-noise", table(header, rows))


if __name__ == "__main__":
    main()
