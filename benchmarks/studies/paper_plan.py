"""The paper's published numbers, and which of our runs stand beside each."""

from typing import Any

from benchmarks.harness.runs import Job, trials

PENDULUMS, PROPOSALS = ("discrete", "continuous"), (1, 2, 4)
N_TRIALS = 10  # the paper's
ALGORITHMS = {"MC": "MonteCarlo", "CEM": "CEM", "PG": "PGAIS", "VB": "VBAIS"}

# From Corso et al., tables 1 to 5: the mean and deviation of 10 trials. Each list runs over the discrete
# pendulum with 1, 2 and 4 proposals, then the continuous one.
PUBLISHED: dict[str, dict[str, list[tuple[float, float]]]] = {
    "error": {
        "MC": [(0.99, 0.49), (1.03, 0.68)],
        "CEM": [(0.51, 0.14), (0.62, 0.37), (0.52, 0.24), (0.52, 0.05), (0.25, 0.21), (0.34, 0.32)],
        "PG": [(0.22, 0.22), (0.18, 0.15), (0.11, 0.05), (0.51, 0.02), (0.10, 0.08), (0.14, 0.23)],
        "VB": [(0.43, 0.25), (0.35, 0.24), (0.37, 0.27), (0.56, 0.33), (0.30, 0.20), (0.34, 0.23)],
    },
    "bias": {
        "MC": [(-0.45, 1.06), (0.43, 1.20)],
        "CEM": [(-0.51, 0.14), (-0.62, 0.37), (-0.50, 0.29), (-0.52, 0.05), (-0.25, 0.21), (-0.05, 0.48)],
        "PG": [(0.13, 0.29), (0.18, 0.15), (0.11, 0.05), (-0.51, 0.02), (-0.04, 0.12), (0.02, 0.27)],
        "VB": [(-0.30, 0.41), (0.06, 0.44), (0.27, 0.37), (-0.56, 0.33), (-0.19, 0.31), (-0.20, 0.37)],
    },
    "pretrain": {
        "PG": [(0.41, 0.14), (0.17, 0.08), (0.15, 0.11), (0.46, 0.15), (0.18, 0.18), (0.23, 0.28)],
        "VB": [(0.70, 0.70), (0.80, 0.48), (0.66, 0.40), (0.78, 0.14), (0.60, 0.26), (0.86, 1.27)],
    },
    "defensive": {
        "PG": [(0.37, 0.17), (0.32, 0.16), (0.11, 0.08), (0.50, 0.06), (0.21, 0.21), (0.14, 0.14)],
        "VB": [(0.60, 0.22), (0.45, 0.32), (0.23, 0.18), (0.65, 0.21), (0.35, 0.21), (0.30, 0.13)],
    },
    "baseline": {
        "PG": [(0.88, 0.75), (0.46, 0.26), (0.54, 0.27), (0.99, 0.02), (0.93, 0.14), (0.96, 0.09)],
    },
}


def cells(method: str) -> list[tuple[str, int]]:
    return [(problem, m) for problem in PENDULUMS for m in ((1,) if method == "MC" else PROPOSALS)]


class Plan:
    def __init__(self, quick: bool) -> None:
        self.quick, self.episodes = quick, 400 if quick else 50_000

    def jobs(self, method: str, problem: str, n_proposals: int, **options: Any) -> list[Job]:
        slow = method == "VB" and "preset" in options  # minutes a run
        n_trials = 1 if self.quick else N_TRIALS
        if n_proposals > 1:
            options["n_proposals"] = n_proposals
        episodes = self.episodes // 4 if slow and self.quick else self.episodes
        return trials(problem, ALGORITHMS[method], episodes, n_trials, **options)

    def ablation(self, option: str, method: str, problem: str, n_proposals: int) -> tuple[list[Job], list[Job]]:
        """The runs with the option off and on. VB's use our defaults: under the preset they would take hours."""
        base: dict[str, Any] = {"preset": "paper"} if method == "PG" else {}
        on_by_default = option == "pretrain" and method == "PG"
        plain = self.jobs(method, problem, n_proposals, **base)
        changed = self.jobs(method, problem, n_proposals, **base, **{option: not on_by_default})
        return (changed, plain) if on_by_default else (plain, changed)

    def all_jobs(self) -> list[Job]:
        jobs = []
        for method in ALGORITHMS:
            for cell in cells(method):
                jobs += self.jobs(method, *cell) + (self.jobs(method, *cell, preset="paper") if method != "MC" else [])
        for option in ("pretrain", "defensive", "baseline"):
            for method in PUBLISHED[option]:
                for cell in cells(method):
                    off, on = self.ablation(option, method, *cell)
                    jobs += off + on
        return jobs
