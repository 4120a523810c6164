"""The motor drive: as built, with calibrated sensors, and beside Monte Carlo at a milder trip."""

from functools import partial

import numpy as np

from benchmarks.harness.runs import Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import publish, table
from examples import motor_drive

MILD_TRIP = 252.0
RUNS = {
    "As built": ("PGAIS", 20_000, {}),
    "Calibrated": ("PGAIS", 20_000, {"gain": motor_drive.CALIBRATED_GAIN}),
    "Calibrated, with more episodes": ("PGAIS", 50_000, {"gain": motor_drive.CALIBRATED_GAIN}),
    f"A trip at {MILD_TRIP:.0f} A": ("PGAIS", 5_000, {"trip": MILD_TRIP}),
    "The same, by Monte Carlo": ("MonteCarlo", 30_000, {"trip": MILD_TRIP}),
}


def measure(job: Job) -> Row:
    model, row = timed(job._replace(options={}), partial(motor_drive.make_problem, **job.options))
    modes = [
        [mode.share, *np.mean([failure.disturbances[0, :4] for failure in mode.failures], axis=0).tolist()]
        for mode in model.failure_modes()
    ]
    entries = model.sensitivity() if row["reliable"] else []
    sensitivities = [[one.name, one.spread, one.spread_error, one.shift, one.shift_error] for one in entries]
    return row | job._asdict() | {"modes": modes, "sensitivities": sensitivities}


def main() -> None:
    setup = command_line(__doc__)
    store, page = Store(setup, "case_study"), setup.page("case-study.md")
    jobs = [
        trials("motor", algorithm, episodes // (100 if setup.quick else 1), 1, **options)[0]
        for algorithm, episodes, options in RUNS.values()
    ]
    store.run(jobs, measure)
    found = dict(zip(RUNS, store.rows(jobs), strict=True))

    rows = []
    for label, row in found.items():
        interval = "{:.3g} to {:.3g}".format(*row["interval"])
        verdict = "yes" if row["reliable"] else "no"
        rows.append([label, f"{row['episodes']:,}", f"{row['probability']:.3g}", interval, verdict])
    publish(page, "estimates", table(["Run", "Episodes", "Probability", "95% interval", "Reliable"], rows))

    built = found["As built"]
    rows = [
        [f"{share:.0%}", *map("{:+.1%}".format, held[:2]), *map("{:+.1f} A".format, held[2:])]
        for share, *held in built["modes"]
    ]
    publish(page, "modes", table(["Share", "Gain a", "Gain b", "Offset a", "Offset b"], rows))
    rows = [
        [name, f"{spread:.1f} ± {spread_error:.1f}", f"{shift:.2f} ± {shift_error:.2f}"]
        for name, spread, spread_error, shift, shift_error in built["sensitivities"]
    ]
    publish(page, "sensitivities", table(["Disturbance", "Spread", "Shift"], rows))


if __name__ == "__main__":
    main()
