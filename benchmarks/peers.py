"""What a given accuracy costs: our algorithms beside Monte Carlo and OpenTURNS's subset sampling."""

import itertools
from pathlib import Path

import numpy as np

from algorithms.analysis.plots import COLOURS, new_figure
from benchmarks import runs, subset_sampling
from benchmarks.problems import PROBLEMS
from benchmarks.runs import FIRST_SEED, Job, Row, Setup, command_line, trials
from benchmarks.store import Store
from benchmarks.tables import Summary, publish, table

NAMES = ("continuous", "walk", "rp111")
SUBSET = "SubsetSampling"
TRIALS = {"PGAIS": 4, "VBAIS": 2, "CEM": 4, "MonteCarlo": 5, SUBSET: 20}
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
    store.run(itertools.chain(*candidates), setup.n_processes, measure)
    return min(candidates, key=lambda jobs: Summary(store.rows(jobs)).mean_error)[0].options


def seconds_to_one_percent(name: str, method: str, summary: Summary) -> float:
    """Extrapolated: the variance falls as 1 / episodes, and the time grows with them."""
    if method == "MonteCarlo":
        variance = 1 / (
            PROBLEMS[name].truth * summary.rows[0]["n_episodes"]
        )  # binomial; it has seen too few failures to tell
    else:
        variance = np.mean(summary.errors**2)
        if method != SUBSET:  # few seeds: never take less than the runs themselves claim
            variance = max(variance, np.mean(summary.relative_errors**2))
    return float(np.median(summary.seconds) * variance / 0.01**2)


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
    store, page = Store(setup.results / "peers.jsonl", __file__), setup.docs / "peers.md"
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
    jobs["continuous", "PGAIS", budgets[-1]] = trials(
        "continuous", "PGAIS", budgets[-1], 1 if setup.quick else TRIALS[SUBSET]
    )
    # Monte Carlo's speed is best in a long run.
    long_runs = {name: [Job(name, "MonteCarlo", 40 * budgets[-1], FIRST_SEED, {})] for name in NAMES}
    store.run(itertools.chain(*jobs.values(), *long_runs.values()), setup.n_processes, measure)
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
    for name in NAMES:
        summaries = {method: results[name, method, budgets[-1]] for method in ("PGAIS", SUBSET)}
        summaries["MonteCarlo"] = Summary(store.rows(long_runs[name]))
        ours, subset, plain = (seconds_to_one_percent(name, method, summary) for method, summary in summaries.items())
        ours = max(ours, float(np.median(summaries["PGAIS"].seconds)))  # learning does not shrink with the budget
        error_ratio = summaries[SUBSET].mean_error / summaries["PGAIS"].mean_error
        chosen = "{conditional_probability}, {proposal_range}".format(**settings[name])
        rows.append(
            [
                PROBLEMS[name].title,
                f"{ours:.0f} s",
                f"{subset:,.0f} s ({subset / ours:.0f}x)",
                f"{plain:,.0f} s ({plain / ours:,.0f}x)",
                f"{error_ratio:.0f}x",
                chosen,
            ]
        )
    header = ["Problem", "PG-AIS", "Subset sampling", "Monte Carlo", "Subset's error over ours", "Subset's settings"]
    publish(page, "cost", table(header, rows))
    plot(results, budgets, setup.docs / "images" / "error_against_cost.png")


if __name__ == "__main__":
    main()
