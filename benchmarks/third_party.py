"""The defaults on Gymnasium's CliffWalking, through AdversarialWrapper."""

import operator
from functools import partial

import gymnasium as gym
import numpy as np

import rare_gym
from benchmarks.runs import Job, Row, command_line, timed, trials
from benchmarks.store import Store
from benchmarks.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.truths import slip_probability
from examples import cliff_walking as cliff

FALL_SLIP, FALLS = 0.03, 2.5


def fell(cell: int, reward: float, *_: object) -> float:
    return float(reward == -100)


def three_falls() -> gym.Env:
    env = gym.make(cliff.ENV_ID)
    return rare_gym.AdversarialWrapper(
        env, cliff.keep_to_the_top, rare_gym.ActionSlip(FALL_SLIP), fell, FALLS, "sum", cliff.HORIZON
    )


MAKERS = {
    "CliffWalking, on the edge": cliff.make_problem,
    "CliffWalking, three falls": three_falls,
}


def truths() -> dict[str, float]:
    exact = partial(slip_probability, cliff.ENV_ID, cliff.keep_to_the_top, horizon=cliff.HORIZON)
    values = exact(cliff.rows_towards_the_cliff, max, cliff.SLIP, 1.5), exact(fell, operator.add, FALL_SLIP, FALLS)
    return dict(zip(MAKERS, values, strict=True))


def measure(job: Job) -> Row:
    return timed(job, MAKERS[job.problem])[1]


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "third_party"), setup.page("benchmarks.md")
    episodes, n_trials = (300, 1) if setup.quick else (20_000, 10)
    groups = [trials(name, algorithm, episodes, n_trials) for name in MAKERS for algorithm in ("PGAIS", "VBAIS")]
    store.run((job for jobs in groups for job in jobs), measure)

    truth_of = truths()
    rows = []
    for jobs in groups:
        truth = truth_of[jobs[0].problem]
        runs = Summary(store.rows(jobs), truth)
        # From the larger of the errors seen and claimed, so that a lucky standard error does not flatter us.
        variance = max(np.mean(runs.errors**2), np.mean(runs.relative_errors**2))
        rows.append(
            [
                jobs[0].problem,
                f"{truth:.3g}",
                jobs[0].algorithm,
                *runs.accuracy_cells(),
                f"{runs.errors.mean():+.2%}",
                f"{1 / (truth * variance * episodes):,.0f}",
            ]
        )
    publish(
        page,
        "third-party",
        table(["Problem", "Truth", "Algorithm", *ACCURACY_COLUMNS, "Mean signed error", "Saving"], rows),
    )


if __name__ == "__main__":
    main()
