"""What a given accuracy costs: our algorithms beside Monte Carlo and OpenTURNS's subset sampling."""

import itertools
from pathlib import Path

import numpy as np

from algorithms.analysis.plots import COLOURS, new_figure
from benchmarks.harness import runs
from benchmarks.harness.runs import Job, Row, Setup, command_line, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import Summary, best_options, publish, table
from benchmarks.peers import subset_sampling
from benchmarks.problems.suite import PROBLEMS

NAMES = ("continuous", "walk", "rp111")
SUBSET = "SubsetSampling"
TRIALS = {"PGAIS": 4, "VBAIS": 2, "CEM": 4, "MonteCarlo": 5, SUBSET: 20}
TARGET = 0.01
RACE_TRIALS = 20, 200  # ours, and subset sampling's
SUBSET_SETTINGS = [{"conditional_probability": p, "proposal_range": r} for p in (0.1, 0.2, 0.5) for r in (1.0, 2.0)]
Results = dict[tuple[str, str, int], Summary]


def measure(job: Job) -> Row:
    return subset_sampling.measure(job) if job.algorithm == SUBSET else runs.measure(job)


def best_subset_settings(name: str, store: Store, setup: Setup) -> dict[str, float]:
    """Chosen for each problem, on other seeds than those reported."""
    episodes, n_seeds = (1_000, 1) if setup.quick else (10_000, 20)
    candidates = [
        [Job(name, SUBSET, episodes, seed, options) for seed in range(n_seeds)] for options in SUBSET_SETTINGS
    ]
    store.run(itertools.chain(*candidates), measure)
    return best_options(map(store.rows, candidates))


def race(name: str, settings: dict[str, float], episodes: int, quick: bool) -> dict[str, list[Job]]:
    """Subset sampling's errors are skewed, so its variance needs many seeds. Monte Carlo is fastest in a long run."""
    ours, theirs = (1, 1) if quick else RACE_TRIALS
    return {
        "PGAIS": trials(name, "PGAIS", 20 * episodes, ours, target_relative_error=TARGET),
        SUBSET: trials(name, SUBSET, episodes, theirs, **settings),
        "MonteCarlo": trials(name, "MonteCarlo", 40 * episodes, 1),
    }


def race_cells(name: str, ours: Summary, subset: Summary, plain: Summary) -> list[str]:
    """The peers' are extrapolated: a variance falls as 1 / episodes, and the time grows with them."""
    seconds, episodes = np.median(ours.seconds), np.median([row["n_episodes"] for row in ours.rows])
    repeats = np.mean(subset.errors**2) / TARGET**2
    # The seeds that both have are those that took turns.
    by_subset = np.median(subset.seconds[: len(ours)]) * repeats
    by_counting = plain.seconds[0] / (PROBLEMS[name].truth * plain.rows[0]["n_episodes"] * TARGET**2)
    subset_episodes = np.median([row["n_episodes"] for row in subset.rows]) * repeats
    return [
        f"{seconds:.1f} s, {episodes:,.0f} episodes",
        f"{np.sqrt(np.mean(ours.errors**2)):.2%}",
        ours.out_of(ours.held),
        f"{by_subset:,.0f} s ({by_subset / seconds:.0f}x), {subset_episodes / episodes:,.0f}x the episodes",
        f"{by_counting:,.0f} s ({by_counting / seconds:,.0f}x)",
    ]


def plot(results: Results, budgets: tuple[int, ...], path: Path) -> None:
    figure, panels = new_figure(3, 2, (12, 6.6))
    for row, (field, label) in enumerate((("n_steps", "simulator steps"), ("seconds", "seconds"))):
        for axes, name in zip(panels[3 * row :], NAMES, strict=False):
            for method, colour in zip(TRIALS, COLOURS, strict=False):
                summaries = [results[name, method, episodes] for episodes in budgets]
                costs = [np.median([run[field] for run in summary.rows]) for summary in summaries]
                axes.loglog(costs, [summary.mean_error for summary in summaries], "o-", color=colour, label=method)
            axes.set(title=PROBLEMS[name].title if row == 0 else "", xlabel=label, ylabel="mean relative error")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "peers"), setup.page("peers.md")
    budgets = (1_000,) if setup.quick else (5_000, 10_000, 50_000)
    settings = {name: best_subset_settings(name, store, setup) for name in NAMES}
    jobs = {
        (name, method, episodes): trials(
            name, method, episodes, 1 if setup.quick else n, **(settings[name] if method == SUBSET else {})
        )
        for name in NAMES
        for episodes in budgets
        for method, n in TRIALS.items()
    }
    races = {name: race(name, settings[name], budgets[-1], setup.quick) for name in NAMES}
    racing = (group for groups in races.values() for group in groups.values())
    store.run(itertools.chain(*racing, *jobs.values()), measure)
    results = {key: Summary(store.rows(group)) for key, group in jobs.items()}

    rows = []
    for (name, method, episodes), summary in results.items():
        costs = f"{np.median([run['n_steps'] for run in summary.rows]):,.0f}", f"{np.median(summary.seconds):.2f}"
        accuracy = f"{summary.mean_error:.1%}", summary.out_of(summary.held)
        rows.append([PROBLEMS[name].title, f"{episodes:,}", method, *accuracy, *costs])
    publish(
        page,
        "errors",
        table(["Problem", "Episodes", "Method", "Mean error", "Intervals that hold", "Steps", "Seconds"], rows),
    )

    rows = []
    for name, groups in races.items():
        cells = race_cells(name, *(Summary(store.rows(group)) for group in groups.values()))
        rows.append(
            [PROBLEMS[name].title, *cells, "{conditional_probability}, {proposal_range}".format(**settings[name])]
        )
    header = ["Problem", "PG-AIS", "Its real error", "Its intervals that hold", "Subset sampling", "Monte Carlo"]
    publish(page, "cost", table([*header, "Subset's settings"], rows))
    plot(results, budgets, setup.docs / "images" / "error_against_cost.png")


if __name__ == "__main__":
    main()
