"""The defaults on eight environments that we did not write, beside subset simulation and Monte Carlo."""

from functools import partial

import numpy as np

from benchmarks.harness.runs import FIRST_SEED, Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, WORST_RELIABLE, Summary, publish, table
from benchmarks.peers import subset_simulation
from benchmarks.problems.sensor_truths import Truth
from benchmarks.problems.stock import MAKERS
from benchmarks.problems.stock_replicas import Reservoir
from benchmarks.problems.stock_truths import truth
from benchmarks.studies.own_noise import FIRST_SEEDS, PEER

EPISODES = 20_000
N_TRIALS = {"PGAIS": 3, PEER: 3, "MonteCarlo": 1}  # the last sees no failure, on any seed or nearly


def measure(truths: dict[str, Truth], job: Job) -> Row:
    if job.algorithm == PEER:
        order = np.nan_to_num(truths[job.problem].probability, nan=1e-5)  # a quick truth may see no failure
        replica = Reservoir().scores if job.problem == "long reservoir" else None  # step by step, a run takes an hour
        return subset_simulation.measure(job, MAKERS[job.problem], order, replica)
    return timed(job, MAKERS[job.problem])[1]


def plan(name: str, quick: bool) -> dict[str, list[Job]]:
    first_seed = FIRST_SEEDS.get(name, FIRST_SEED)
    return {
        method: trials(name, method, *((300, 1) if quick else (EPISODES, n_trials)), first_seed)
        for method, n_trials in N_TRIALS.items()
    }


def main() -> None:
    setup = command_line(__doc__)
    store, plans = Store(setup, "stock"), {name: plan(name, setup.quick) for name in MAKERS}
    truths = {name: truth(name, setup.results, setup.quick) for name in MAKERS}
    store.run(
        (job for methods in plans.values() for jobs in methods.values() for job in jobs), partial(measure, truths)
    )
    rows = []
    for name, methods in plans.items():
        probability, error = truths[name]
        ours, peer = (Summary(store.rows(methods[method]), probability) for method in ("PGAIS", PEER))
        counted = store.rows(methods["MonteCarlo"])
        rows.append(
            [
                name,
                f"{probability:.3g}" + f" ± {error:.1%}" * bool(error),
                *ours.accuracy_cells(),
                ours.worst_reliable_cell(error),
                f"{peer.mean_error:.1%}" if len(peer) else "not run",
                counted[0]["n_failures"] if counted else "not run",
            ]
        )
    header = ["Problem", "Truth", *ACCURACY_COLUMNS, WORST_RELIABLE]
    header += ["Subset simulation's mean error", "Failures in Monte Carlo"]
    publish(setup.page("stock.md"), "stock", table(header, rows))


if __name__ == "__main__":
    main()
