"""How often a reliable run's interval holds, over every problem with a known answer, and every silent miss."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from benchmarks.harness import runs
from benchmarks.harness.runs import FIRST_SEED, Job, Row, Setup, command_line, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import Summary, publish, table
from benchmarks.peers import public_methods
from benchmarks.problems.grids import truths as grid_truths
from benchmarks.problems.sensor_truths import truth
from benchmarks.problems.suite import PROBLEMS
from benchmarks.studies import public, sensors, third_party, validation
from benchmarks.studies.features import features

ALGORITHMS = ("PGAIS", "VBAIS")
BUDGETS = (1_000, 5_000, 10_000, 20_000, 50_000)
FEATURES = "The features, at their own budgets"  # all run PG-AIS
# Runs of each problem at each budget, for each algorithm. The slower a simulator, the fewer.
FAST = (10, 10, 3, 0, 15), (1, 1, 1, 0, 1)
SLOW = (5, 5, 3, 0, 1), (1, 1, 1, 0, 0)
PUBLIC = (5, 5, 10, 0, 2), (1, 1, 1, 0, 0)
GRIDS = (3, 3, 0, 10, 0), (1, 1, 0, 10, 0)
MAIN_SENSORS = (2, 2, 0, 10, 0), (1, 1, 0, 0, 0)
OTHER_SENSORS = (2, 2, 0, 1, 0), (1, 1, 0, 0, 0)


class Case(NamedTuple):
    name: str
    title: str
    truth: float
    counts: tuple[tuple[int, ...], ...]


class Suite(NamedTuple):
    """It shares its store with the benchmark that it comes from, so that no run is made twice."""

    store: Store
    measure: Callable[[Job], Row]
    cases: list[Case]
    first_seed: int = FIRST_SEED


def suites(setup: Setup) -> list[Suite]:
    fast = validation.Plan(quick=False).names
    own = [Case(name, one.title, one.truth, FAST if name in fast else SLOW) for name, one in PROBLEMS.items()]
    found = [Suite(Store(setup, "runs"), runs.measure, own)]
    if setup.quick:
        return [found[0]._replace(cases=[case._replace(counts=((1, 1, 0, 0, 0), (0,) * 5)) for case in own[:2]])]
    listed = [Case(name, f"otbenchmark, {name}", values[0], PUBLIC) for name, values in public.truths(setup).items()]
    grids = [Case(name, name, value, GRIDS) for name, value in grid_truths().items()]
    path = setup.results / "sensor_truths.json"
    noisy = [
        Case(name, title, truth(name, path, False)[0], MAIN_SENSORS if name in sensors.MAIN else OTHER_SENSORS)
        for name, title in sensors.TITLES.items()
    ]
    return [
        *found,
        Suite(public.open_store(setup), public_methods.measure, listed),
        Suite(Store(setup, "third_party"), third_party.measure, grids),
        Suite(Store(setup, "sensors"), sensors.measure, noisy, sensors.FIRST_SEED),
    ]


def results_of(suite: Suite) -> dict[tuple[str, str, int], Summary]:
    """By title, algorithm and budget."""
    groups = {
        (case, algorithm, episodes): trials(case.name, algorithm, episodes, n_runs, suite.first_seed)
        for case in suite.cases
        for algorithm, counts in zip(ALGORITHMS, case.counts, strict=True)
        for episodes, n_runs in zip(BUDGETS, counts, strict=True)
    }
    suite.store.run((job for jobs in groups.values() for job in jobs), suite.measure)
    return {(case.title, *rest): Summary(suite.store.rows(groups[case, *rest]), case.truth) for case, *rest in groups}


def _share(pooled: Summary) -> str:
    return pooled.held_when_reliable + (
        f" ({pooled.held[pooled.reliable].mean():.1%})" if pooled.reliable.any() else ""
    )


def totals(results: dict[tuple[str, str, int], Summary], featured: list[Summary]) -> str:
    groups = defaultdict(list, {(kind, name): list(featured) for kind in (FEATURES, None) for name in ("PGAIS", None)})
    for (_, algorithm, episodes), summary in results.items():
        for key in ((episodes, algorithm), (episodes, None), (None, algorithm), (None, None)):
            groups[key].append(summary)
    rows = []
    for episodes in (*BUDGETS, FEATURES, None):
        both, *each = (Summary.joined(groups[episodes, algorithm]) for algorithm in (None, *ALGORITHMS))
        label = f"{episodes:,}" if episodes in BUDGETS else episodes or "All"
        rows.append([label, len(both), *map(_share, (both, *each)), both.silent_misses.sum()])
    return table(["Episodes", "Runs", "Hold when reliable", "PG-AIS", "VB-AIS", "Silent misses"], rows)


def by_feature(featured: dict[str, Summary]) -> str:
    rows = [[title, len(one), _share(one), one.silent_misses.sum()] for title, one in featured.items()]
    return table(["Feature", "Runs", "Hold when reliable", "Silent misses"], rows)


def misses(pooled: Summary) -> str:
    rows = []
    for verdict, chosen in (("Reliable", pooled.reliable), ("Not reliable", ~pooled.reliable)):
        errors, missed = pooled.errors[chosen], pooled.errors[chosen & ~pooled.held]
        span = f"{errors.min():+.0%} to {errors.max():+,.0%}" if len(errors) else ""
        rows.append([verdict, len(errors), (missed < 0).sum(), (missed > 0).sum(), span])
    return table(["Verdict", "Runs", "Intervals below the truth", "Above it", "Errors"], rows)


def by_problem(results: dict[tuple[str, str, int], Summary]) -> str:
    rows = []
    for title in dict.fromkeys(key[0] for key in results):
        cells = [Summary.joined(results[title, name, episodes] for name in ALGORITHMS) for episodes in BUDGETS]
        cells.append(Summary.joined(cells))
        rows.append([title, *(f"{cell.held_when_reliable} of {len(cell)}" if len(cell) else "" for cell in cells)])
    return table(["Problem", *(f"{episodes:,}" for episodes in BUDGETS), "All"], rows)


def silent_misses(pooled: Summary) -> str:
    judged = zip(pooled.rows, pooled.errors, pooled.relative_errors, pooled.silent_misses, strict=True)
    rows = [
        [row["problem"], row["algorithm"], f"{row['episodes']:,}", row["seed"], f"{error:+.0%}", f"{claimed:.1%}"]
        for row, error, claimed, missed in judged
        if missed
    ]
    return table(["Problem", "Algorithm", "Episodes", "Seed", "Error", "Standard error"], rows) if rows else "None."


def main() -> None:
    setup = command_line(__doc__)
    results = {}
    for suite in suites(setup):
        results |= results_of(suite)
    featured = {} if setup.quick else {title: one.summary(setup) for title, one in features().items()}
    pooled = Summary.joined([*results.values(), *featured.values()])
    tables = {
        "totals": totals(results, list(featured.values())),
        "features": by_feature(featured),
        "misses": misses(pooled),
        "silent-misses": silent_misses(pooled),
        "problems": by_problem(results),
    }
    for name, content in tables.items():
        publish(setup.page("coverage.md"), name, content)


if __name__ == "__main__":
    main()
