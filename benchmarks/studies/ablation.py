"""PG-AIS and VB-AIS with each mechanism switched off in turn, on a problem that it was made for."""

from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from algorithms.estimation.tuning import Tuning
from algorithms.proposals import scouts
from benchmarks.harness.runs import Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import Summary, publish, table
from benchmarks.problems import hidden_modes
from benchmarks.studies import regression
from benchmarks.studies.regression import FALLS

N_SEEDS = 8
EPISODES = {FALLS: 5_000, "thermostat": 5_000, "dead band": 5_000, "running": 5_000, "held": 3_000}


class Mechanism(NamedTuple):
    problems: tuple[str, ...]
    options: dict[str, Any] | None = None
    tuning: dict[str, Any] | None = None
    patches: dict[str, Any] | None = None
    algorithm: str = "PGAIS"


def _scouts_without(kind: type) -> dict[str, Any]:
    def others(*args: Any, **keywords: Any) -> list[Any]:
        return [one for one in scouts.scouts_for(*args, **keywords) if not isinstance(one, kind)]

    return {"algorithms.training.sampling.scouts_for": others}


def _nothing(*_: Any) -> None:
    return None


def _summed_to_the_end(data: Any, values: Any) -> Any:
    return data.lengths - 1


MECHANISMS = {
    "defensive": Mechanism(("decoy", "fault"), {"scout_share": 0.0}),
    "drift": Mechanism(("decoy", "three faults"), patches=_scouts_without(scouts.SteadyScout)),
    "bursts": Mechanism(("fault", "spike", "three faults"), patches=_scouts_without(scouts.BurstScout)),
    "stretch": Mechanism(("thermostat", "cartpole"), patches=_scouts_without(scouts.ShoveScout)),
    "finds": Mechanism(("decoy", "fault", "spike", "three faults"), tuning={"scouted_share": 0.0}),
    "uniform choices": Mechanism(
        ("fault", FALLS, "three faults", "discrete"), tuning={"slips": 0.0, "stalled_slips": 0.0}
    ),
    "edges": Mechanism(
        ("rp111",), patches={"algorithms.training.settings.Settings.edges": property(lambda _: False, lambda *_: None)}
    ),
    "restarts": Mechanism(("rp111", "six"), patches={"algorithms.pg_ais.reseat_component": _nothing}),
    "one state": Mechanism(
        ("rp111",), patches={"algorithms.proposals.standardizer.Standardizer.sees_one_state": False}
    ),
    "variance": Mechanism(("continuous",), tuning={"max_log_emphasis": 0.0}),
    "roughness": Mechanism(("decoy", "wide", "four"), tuning={"roughness": 0.0}),
    "capped weights": Mechanism(("continuous", "wide"), tuning={"levelled_share": 0.0}),
    "weighted level": Mechanism(("unequal",), {"level_rule": "quantile"}),
    "small batches": Mechanism(("continuous",), tuning={"brisk_share": 2.0}),
    "skipping": Mechanism(("rp111", "continuous"), tuning={"resting_growth": 1.0}),
    "starts": Mechanism(("continuous",), {"start_candidates": 1}),
    "held": Mechanism(("held",), patches={"algorithms.simulation.holding.Holding.of": _nothing}),
    "controls": Mechanism(("thermostat",), {"tilt_controls": False}),
    "tempering": Mechanism(("thermostat", "cartpole"), tuning={"tempers": (1.0,), "temper_shares": (1.0,)}),
    "modes": Mechanism(("twelve", "rp63"), {"specialist": False}),
    "trial directions": Mechanism(
        ("twelve", "sixteen", "many"),
        patches={"algorithms.training.routes.trial_directions": lambda known, *_: known[:0]},
    ),
    "residual directions": Mechanism(
        ("turned", "sixteen turned", "many"),
        patches={"algorithms.training.trials._leftovers": lambda known, *_: known[:0]},
    ),
    "shrinkage": Mechanism(
        ("rp63",),
        patches={
            f"algorithms.training.{name}.denoised": lambda values, errors: values for name in ("routes", "clusters")
        },
    ),
    "earlier levels": Mechanism(("twelve", "sixteen", "many"), tuning={"route_teachers": 0.0}),
    "traits": Mechanism(
        ("twelve", "speeds"),
        patches={
            "algorithms.training.routes._traits": lambda data, grouping, *_: np.zeros(
                (len(grouping.clusters.shares), 3)
            )
        },
    ),
    "peaks": Mechanism(("twelve",), patches={"algorithms.training.pushes._peaks": _summed_to_the_end}),
    "learned share": Mechanism(("twelve", "rp63"), tuning={"form_step": 0.0}),
    "table": Mechanism((FALLS,), {"specialist": False}),
    "explorer": Mechanism((FALLS,), tuning={"explorer_share": 0.0}),
    "features": Mechanism(("running",), patches={"algorithms.base.attend": _nothing}),
    "outcomes": Mechanism(("continuous",), tuning={"outcome_share": 1e-12}, algorithm="VBAIS"),
    "near misses": Mechanism(
        ("continuous", "discrete", "sigma0.2"), tuning={"fall_off": 1e6, "max_log_fall": 20.0}, algorithm="VBAIS"
    ),
}


def maker_of(problem: str) -> Any:
    return hidden_modes.PROBLEMS[problem].make if problem in hidden_modes.PROBLEMS else regression.maker_of(problem)


def truth_of(problem: str) -> float:
    return hidden_modes.PROBLEMS[problem].truth if problem in hidden_modes.PROBLEMS else regression.truth_of(problem)


def measure(job: Job) -> Row:
    off = MECHANISMS[job.options["without"]] if job.options else Mechanism(())
    with ExitStack() as patches:
        patches.enter_context(mock.patch("algorithms.training.model.Tuning", partial(Tuning, **off.tuning or {})))
        for target, stand_in in (off.patches or {}).items():
            patches.enter_context(mock.patch(target, stand_in))
        _, row = timed(job._replace(options=off.options or {}), maker_of(job.problem))
    return row | {"options": job.options}


def main() -> None:
    setup = command_line(__doc__)
    store = Store(setup, "ablation")
    pairs = {}
    for name, mechanism in MECHANISMS.items():
        for problem in mechanism.problems:
            size = (600, 1) if setup.quick else (EPISODES.get(problem, 10_000), N_SEEDS)
            jobs = partial(trials, problem, mechanism.algorithm, *size)
            pairs[name, problem] = jobs(), jobs(without=name)
    store.run((job for pair in pairs.values() for jobs in pair for job in jobs), measure)
    rows = []
    for (name, problem), pair in pairs.items():
        both = [Summary(store.rows(jobs), truth_of(problem)) for jobs in pair]
        rows.append([name, problem, *(f"{runs.mean_error:.1%}" for runs in both)])
    publish(setup.page("ablation.md"), "ablation", table(["Mechanism", "Problem", "With", "Without"], rows))


if __name__ == "__main__":
    main()
