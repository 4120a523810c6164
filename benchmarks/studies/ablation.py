"""PG-AIS and VB-AIS with each mechanism switched off in turn, on problems that it was made for."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import stats

from algorithms.proposals.defensive.family import wide_samplers
from algorithms.proposals.defensive.samplers import BurstSampler, DriftSampler
from benchmarks.harness.runs import Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import Summary, publish, table
from benchmarks.problems.by_name import PROBLEMS, maker_of, truth_of
from benchmarks.problems.grids import FALLS
from benchmarks.problems.sensors import TRAINED
from rare_gym.wrapping.channel import NO_CHANNEL

EPISODES = {FALLS: 5_000, "thermostat": 5_000, "running": 5_000, "held": 3_000}  # the others get 10,000
WITHOUT_A_TABLE = {"specialist": False}
SWINGING = ("ppo 4", "ppo 5")  # the controllers whose failures depend most on the start
TITLES = {name: problem.title for name, problem in PROBLEMS.items()} | {
    name: f"CartPole, PPO of {training.steps:,} steps" for name, (training, _) in TRAINED.items()
}


class Mechanism(NamedTuple):
    """`off` holds options of the constructor, and stand-ins by their paths within `algorithms`."""

    title: str
    purpose: str
    problems: tuple[str, ...]
    off: dict[str, Any]
    algorithm: str = "PGAIS"
    beside: dict[str, Any] | None = None  # options of both runs
    episodes: int | None = None
    n_seeds: int = 8  # more where eight could not tell


def _nothing(*_: Any) -> None:
    return None


def _wide_but(kind: type) -> dict[str, Callable[..., list[Any]]]:
    return {
        "proposals.defensive.family.wide_samplers": lambda *given: [
            one for one in wide_samplers(*given) if not isinstance(one, kind)
        ]
    }


def _no_directions(known: np.ndarray, *_: Any) -> np.ndarray:
    return known[:0]


def _no_traits(data: Any, weights: Any, points: Any, clusters: Any, *_: Any) -> np.ndarray:
    return np.zeros((len(clusters.shares), 3))


def _as_they_are(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return values


MECHANISMS = {
    "variance": Mechanism(
        "The variance's gradient",
        "Even weights from few episodes",
        ("continuous",),
        {"pg_ais.PGAIS._fit_for_variance": lambda self, update, _: self._fit_elites(update)},
    ),
    "capped weights": Mechanism(
        "Capped training weights",
        "Heavy episodes are not memorised",
        ("continuous", "wide"),
        {"training.buffers.LEVELLED_SHARE": 0.0},
    ),
    "roughness": Mechanism(
        "The roughness penalty",
        "Components in several dimensions do not overfit",
        ("four", "decoy", "wide"),
        {"proposals.tilt.density.ROUGHNESS": 0.0},
    ),
    "sides": Mechanism(
        "Rare sides",
        "A way to fail with a hundredth of the weight",
        ("thermostat",),
        {"training.optimiser.with_rare_sides": lambda elites, *_: elites},
        episodes=20_000,
    ),
    "edges": Mechanism(
        "Edges",
        "Failures beyond a sharp boundary",
        ("rp111",),
        {"training.settings.Settings.edges": property(lambda _: False, _nothing)},
    ),
    "one state": Mechanism(
        "The direct fit of one state",
        "Limit states",
        ("rp111",),
        {"training.standardizer.Standardizer.sees_one_state": False},
    ),
    "restarts": Mechanism(
        "Restarting a component",
        "A mode of a limit state that has none",
        ("rp111", "six"),
        {"pg_ais.restart_component": _nothing},
    ),
    "features": Mechanism(
        "Feature selection", "Requirements over time", ("running",), {"base.select_features": _nothing}
    ),
    "weighted level": Mechanism(
        "The level by weight",
        "No mode sets the pace alone",
        ("unequal", "rp111", "sixteen", "wide"),
        {"level_rule": "quantile"},
    ),
    "small batches": Mechanism(
        "Small batches on an easy climb", "A shorter climb", ("continuous",), {"training.levels.BRISK_SHARE": 2.0}
    ),
    "skipping": Mechanism("Skipping updates", "Seconds", ("rp111", "continuous"), {"base.may_skip": _nothing}),
    "defensive": Mechanism(
        "Defensive components", "Modes that the score hides", ("decoy", "fault"), {"scout_share": 0.0}
    ),
    "drift": Mechanism("The drift among them", "Those that need many steps", ("decoy",), _wide_but(DriftSampler)),
    "bursts": Mechanism("The bursts among them", "Those that need one rare draw", ("spike",), _wide_but(BurstSampler)),
    "finds": Mechanism(
        "Training on defensive finds",
        "A hidden mode gets learned",
        (FALLS,),
        {"training.buffers.FINDS_SHARE": 0.0},
        beside=WITHOUT_A_TABLE,
        episodes=10_000,
        n_seeds=24,
    ),
    "uniform choices": Mechanism(
        "Uniform choices",
        "Routes next to known ones",
        (FALLS,),
        {"training.orders.Stage.uniform_rate": lambda *_: 0.0},
        beside=WITHOUT_A_TABLE,
        episodes=10_000,
        n_seeds=24,
    ),
    "starts": Mechanism("Choosing the start", "Starts of unequal risk", ("continuous",), {"start_candidates": 1}),
    "foresight": Mechanism("Foreseeing the start", "Resets that are paid for", SWINGING, {"start_candidates": 1}),
    "longer foresight": Mechanism(
        "The same at 20,000 episodes", "", SWINGING, {"start_candidates": 1}, episodes=20_000
    ),
    "held": Mechanism(
        "Weighing held values once",
        "Parameters in long episodes",
        ("held",),
        {"simulation.holding.Holding.of": _nothing},
    ),
    "controls": Mechanism("Tilting the control", "Switching controllers", ("thermostat",), {"tilt_controls": False}),
    "modes": Mechanism("Mode components", "Many ways to fail", ("twelve", "rp63"), {"specialist": False}),
    "learned share": Mechanism(
        "A learned share for them",
        "The better family draws more",
        ("twelve", "rp63"),
        {"proposals.specialist.SHARE_STEP": 0.0},
    ),
    "peaks": Mechanism(
        "Sums back from the peak",
        "Failures at any time",
        ("twelve",),
        {"proposals.modes.summed_draws._peaks": lambda data, _: data.lengths - 1},
    ),
    "earlier levels": Mechanism(
        "Elites of earlier levels",
        "More modes than elites can show",
        ("many", "twelve", "sixteen"),
        {"proposals.modes.fit.ENOUGH_ELITES": 0.0},
    ),
    "trial directions": Mechanism(
        "Trial directions",
        "Modes not seen at low levels",
        ("sixteen", "twelve", "many"),
        {"proposals.modes.fit.trial_directions": _no_directions},
    ),
    "traits": Mechanism(
        "Traits of a mode", "Modes of unlike speed", ("speeds",), {"proposals.modes.fit._traits": _no_traits}
    ),
    "shrinkage": Mechanism(
        "Empirical Bayes",
        "Many normals that do alike",
        ("rp63",),
        {f"proposals.modes.{name}.denoised": _as_they_are for name in ("fit", "clusters")},
    ),
    "table": Mechanism("The tabular proposal", "Grid worlds", (FALLS,), {"specialist": False}),
    "explorer": Mechanism(
        "Its explorer", "Routes that no episode took", (FALLS,), {"proposals.specialist.EXPLORER_SHARE": 0.0}
    ),
    "cells": Mechanism(
        "Its cells",
        "Grids that slip by `random()`",
        ("lake",),
        {"proposals.tabular.family.MAX_NORMALS": 0},
        episodes=3_000,
    ),
    "unscored": Mechanism(
        "Its states without the score",
        "A score that counts the time",
        ("taxi",),
        {"proposals.tabular.family.LEAST_DECIDED": np.inf},
        episodes=5_000,
    ),
    "twist": Mechanism(
        "The twist", "Dead zones", ("ratchet",), {"proposals.twist.family.MAX_NORMALS": 0}, episodes=5_000
    ),
    "hidden state": Mechanism(
        "Reading hidden state",
        "What the observation leaves out",
        ("unmeasured",),
        {"proposals.policies.channel_to_tilt": lambda *_: NO_CHANNEL},
        episodes=5_000,
    ),
    "relevance": Mechanism(
        "Choosing among held normals",
        "Resets with many idle draws",
        ("terrain",),
        {"proposals.initial_state.held._relevance": _nothing},
    ),
    "design points": Mechanism(
        "Design points",
        "A corner of many held values",
        ("corner",),
        {"proposals.design_points.DesignPointFamily.suits": lambda _: False},
        episodes=20_000,
    ),
    "boundaries": Mechanism(
        "Their boundaries",
        "A corner is no half-space",
        ("corner",),
        {"proposals.design_points.Point.learn": _nothing},
        episodes=20_000,
    ),
    "mirrors": Mechanism(
        "Their mirrors",
        "The same corner on another side",
        ("corner",),
        {"detours.design_points._Search.mirror_of": _nothing},
        episodes=20_000,
    ),
    "old elites": Mechanism(
        "Keeping old elites",
        "A buffer that holds few episodes",
        ("continuous",),
        {"pg_ais.PGAIS._learns_from_elites_alone": _nothing},
        beside={"buffer_size": 30_000},
    ),
    "onset": Mechanism(
        "The onset",
        "Long missions",
        ("well, 1,000 steps",),
        {"proposals.onset.family.OnsetFamily._may_help": _nothing},
        episodes=2_000,
    ),
    "short onset": Mechanism(
        "The onset in shorter episodes",
        "Failures at any time",
        ("thermostat",),
        {"proposals.onset.family.LEAST_HORIZON": np.inf},
        episodes=20_000,
    ),
    "climb": Mechanism("The climb", "A level that stalls", ("orthant",), {"climb": False}, episodes=20_000),
    "outcomes": Mechanism(
        "Outcomes in VB-AIS's targets",
        "Values travel back at once",
        ("continuous",),
        {"vb_ais.OUTCOME_SHARE": 1e-12},
        "VBAIS",
    ),
    "near misses": Mechanism(
        "Near misses in VB-AIS's targets",
        "Very rare failures",
        ("sigma0.2", "continuous", "discrete"),
        {"vb_ais.FALL_OFF": 1e6, "vb_ais.MAX_LOG_FALL": 20.0},
        "VBAIS",
    ),
}


def measure(job: Job) -> Row:
    options = dict(job.options)
    off = MECHANISMS[options.pop("without")].off if "without" in options else {}
    with ExitStack() as patches:
        for path in filter(lambda name: "." in name, off):
            patches.enter_context(mock.patch(f"algorithms.{path}", off[path]))
        options |= {name: value for name, value in off.items() if "." not in name}
        _, row = timed(job._replace(options=options), maker_of(job.problem))
    return row | {"options": job.options}


def cells(with_it: Summary, without: Summary) -> list[str]:
    logs = [np.log1p([row["effective_sample_size"] for row in runs.rows]) for runs in (with_it, without)]
    factor = np.exp(logs[1].mean() - logs[0].mean())
    error = np.hypot(*map(stats.sem, logs)) if len(logs[0]) > 1 else np.nan
    return [
        f"{with_it.mean_error:.1%}",
        f"{without.mean_error:.1%}",
        f"{factor:.2f} ± {factor * error:.2f}",
        f"{with_it.reliable.sum()}, {without.reliable.sum()} of {len(with_it)}",
        f"{np.median(with_it.seconds):.1f}, {np.median(without.seconds):.1f}",
    ]


def main() -> None:
    setup = command_line(__doc__)
    store = Store(setup, "ablation")
    pairs = {}
    for name, mechanism in MECHANISMS.items():
        for problem in mechanism.problems:
            size = (600, 1) if setup.quick else (mechanism.episodes or EPISODES.get(problem, 10_000), mechanism.n_seeds)
            jobs = partial(trials, problem, mechanism.algorithm, *size, **mechanism.beside or {})
            pairs[name, problem] = jobs(), jobs(without=name)
    store.run((job for pair in pairs.values() for jobs in pair for job in jobs), measure)

    rows = []
    for (name, problem), pair in pairs.items():
        mechanism = MECHANISMS[name]
        found = list(map(store.rows, pair))
        if not (seeds := set.intersection(*({row["seed"] for row in runs} for runs in found))):
            continue
        paired = (Summary([row for row in runs if row["seed"] in seeds], truth_of(problem)) for runs in found)
        named = [mechanism.title, mechanism.purpose] if problem == mechanism.problems[0] else ["", ""]
        title = TITLES.get(problem, problem[0].upper() + problem[1:])
        title += "".join(f", `{option}={value}`" for option, value in (mechanism.beside or {}).items())
        rows.append([*named, title, *cells(*paired)])
    header = ["Mechanism", "For", "Problem", "Error with", "Without", "Effective size without", "Reliable", "Seconds"]
    publish(setup.page("mechanisms.md"), "ablation", table(header, rows))


if __name__ == "__main__":
    main()
