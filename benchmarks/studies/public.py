"""PG-AIS beside three methods of OpenTURNS, on all the reliability problems of the otbenchmark package."""

from itertools import chain

import numpy as np

from benchmarks.harness.runs import Setup, command_line, trials
from benchmarks.harness.store import Store, measured_once
from benchmarks.harness.tables import Summary, best_options, publish, table
from benchmarks.peers.public_methods import PEER_SETTINGS, measure
from benchmarks.problems import public_suite

OURS = "PGAIS"
CALLS, N_TRIALS, N_CHOOSING = 10_000, 10, 5
DISPUTED = 0.01  # a listed probability that is further than this, and than four standard errors, from ours


def open_store(setup: Setup) -> Store:
    return Store(setup, "public")


def truths(setup: Setup) -> dict[str, list[float]]:
    """For each problem: its probability, that figure's relative standard error, and the one that the package lists."""

    def recomputed() -> dict[str, list[float]]:
        problems = list(public_suite.problems().items())[: 3 if setup.quick else None]
        points = 12 if setup.quick else 19
        return {name: [*public_suite.integrated(name, points), one.getProbability()] for name, one in problems}

    return measured_once("public_truths", setup, recomputed)


def best_settings(store: Store, setup: Setup, truth_of: dict[str, float]) -> dict[tuple[str, str], dict]:
    """For each problem and peer, chosen on other seeds than those reported."""
    candidates = {
        (name, method): [trials(name, method, CALLS, 1 if setup.quick else N_CHOOSING, 0, **one) for one in settings]
        for name in truth_of
        for method, settings in PEER_SETTINGS.items()
    }
    store.run(chain(*chain(*candidates.values())), measure)
    return {key: best_options(map(store.rows, groups), truth_of[key[0]]) for key, groups in candidates.items()}


def totals(results: dict[str, list[Summary]]) -> str:
    errors = np.array([[runs.mean_error for runs in summaries] for summaries in results.values()])
    rows = []
    for (method, summaries), own in zip(results.items(), errors, strict=True):
        pooled = Summary.joined(summaries)
        rows.append(
            [
                method,
                f"{np.median(own):.2%}",
                f"{(own <= 0.05).sum()}/{len(own)}",
                f"{(own <= errors.min(axis=0)).sum()}/{len(own)}",
                pooled.out_of(pooled.held),
                pooled.silent_misses.sum(),
                f"{np.median([row['n_calls'] for row in pooled.rows]):,.0f}",
                f"{np.median(pooled.seconds):.2f}",
            ]
        )
    header = ["Median error", "Within 5%", "Lowest error", "Intervals that hold", "Silent misses", "Calls", "Seconds"]
    return table(["Method", *header], rows)


def main() -> None:
    setup = command_line(__doc__)
    store, page, references = open_store(setup), setup.page("public-suite.md"), truths(setup)
    truth_of = {name: values[0] for name, values in references.items()}
    settings = best_settings(store, setup, truth_of)
    n_trials = 1 if setup.quick else N_TRIALS
    jobs = {
        method: [trials(name, method, CALLS, n_trials, **settings.get((name, method), {})) for name in truth_of]
        for method in (OURS, *PEER_SETTINGS)
    }
    store.run(chain(*chain(*jobs.values())), measure)
    results = {
        method: [Summary(store.rows(group), truth_of[group[0].problem]) for group in groups]
        for method, groups in jobs.items()
    }
    publish(page, "totals", totals(results))

    rows = []
    for (name, truth), (ours, *peers) in zip(truth_of.items(), zip(*results.values(), strict=True), strict=True):
        rows.append([name, f"{truth:.4g}", *ours.accuracy_cells()[:4], *(f"{one.mean_error:.1%}" for one in peers)])
    header = ["Problem", "Truth", "PG-AIS", "Its worst run", "Its intervals that hold", "Reliable", *PEER_SETTINGS]
    publish(page, "problems", table(header, rows))

    rows = [
        [name, f"{listed:.3g}", f"{value:.4g}" + (f" ± {error:.2%}" if error else ""), f"{listed / value - 1:+.1%}"]
        for name, (value, error, listed) in references.items()
        if abs(listed / value - 1) > max(DISPUTED, 4 * error)
    ]
    largest = max(error for _, error, _ in references.values())
    note = f"No recomputed probability has a standard error above {largest:.2%}."
    publish(page, "disputed", table(["Problem", "Listed", "Recomputed", "The list is off by"], rows) + f"\n\n{note}")


if __name__ == "__main__":
    main()
