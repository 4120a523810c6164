"""The defaults on five PPO controllers for the CartPole, of other seeds and lengths of training."""

from benchmarks.harness.runs import Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.sensor_truths import truth
from benchmarks.problems.sensors import TRAINED, TRAINED_MAKERS

EPISODES, N_TRIALS = 20_000, 5


def measure(job: Job) -> Row:
    return timed(job, TRAINED_MAKERS[job.problem])[1]


def plan(quick: bool) -> dict[str, list[Job]]:
    return {name: trials(name, "PGAIS", *((300, 1) if quick else (EPISODES, N_TRIALS))) for name in TRAINED}


def main() -> None:
    setup = command_line(__doc__)
    store, jobs = Store(setup, "controllers"), plan(setup.quick)
    store.run((job for group in jobs.values() for job in group), measure)
    rows = []
    for name, (training, noise) in TRAINED.items():
        probability, error = truth(name, setup.results / "sensor_truths.json", setup.quick)
        runs = Summary(store.rows(jobs[name]), probability)
        lean = f"{runs.errors.mean():+.1%}" if len(runs) else ""
        rows.append([f"{training.steps:,}", noise, f"{probability:.3g} ± {error:.1%}", lean, *runs.accuracy_cells()])
    header = ["Steps of training", "Noise", "Truth", "Mean signed error", *ACCURACY_COLUMNS]
    publish(setup.page("sensors.md"), "controllers", table(header, rows))


if __name__ == "__main__":
    main()
