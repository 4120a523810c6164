"""The defaults on controllers with noisy sensors, at 20,000 episodes."""

from benchmarks.harness.runs import Job, Row, command_line, timed, trials
from benchmarks.harness.store import Store
from benchmarks.harness.tables import ACCURACY_COLUMNS, Summary, publish, table
from benchmarks.problems.sensor_truths import truth
from benchmarks.problems.sensors import MAKERS

TITLES = {
    "cartpole": "CartPole, switching",
    "ppo": "CartPole, PPO",
    "thermostat": "Thermostat",
    "mujoco": "InvertedPendulum, PPO",
    "filtered": "CartPole, filtered",
    "slipping": "CartPole, uniform noise and slips",
    "saturating": "CartPole, saturating",
    "dead band": "Room, dead band",
}
MAIN = ("cartpole", "ppo", "thermostat", "mujoco")
CONTINUOUS = ("saturating", "dead band")
FIRST_SEED = 1010  # runs of the ten seeds before it were studied in choosing the defaults
PLAIN = "PGAIS, `tilt_controls=False`"


def measure(job: Job) -> Row:
    return timed(job, MAKERS[job.problem])[1]


def plan(quick: bool) -> dict[tuple[str, str], list[Job]]:
    episodes, many = (300, 1) if quick else (20_000, 10)
    groups = {
        (name, "PGAIS"): trials(name, "PGAIS", episodes, many if name in MAIN else 1, FIRST_SEED) for name in MAKERS
    }
    groups |= {(name, PLAIN): trials(name, "PGAIS", episodes, 1, tilt_controls=False) for name in CONTINUOUS}
    return groups | {("cartpole", "VBAIS"): trials("cartpole", "VBAIS", episodes, 1, FIRST_SEED)}


def main() -> None:
    setup = command_line(__doc__)
    store = Store(setup, "sensors")
    groups = plan(setup.quick)
    store.run((job for jobs in groups.values() for job in jobs), measure)
    truths = {name: truth(name, setup.results / "sensor_truths.json", setup.quick) for name in MAKERS}
    page = setup.page("sensors.md")

    tables: dict[str, list[list[str]]] = {"sensors": [], "variants": []}
    for (name, variant), jobs in groups.items():
        probability, error = truths[name]
        runs = Summary(store.rows(jobs), probability)
        labels = [TITLES[name], f"{probability:.3g} ± {error:.1%}"]
        if variant == "PGAIS" and name in MAIN:
            tables["sensors"].append([*labels, *runs.accuracy_cells()])
        elif len(runs):
            outcome = f"{runs.errors[0]:+.1%}", f"{runs.relative_errors[0]:.1%}", "yes" if runs.reliable[0] else "no"
            tables["variants"].append([*labels, variant, *outcome])
    publish(page, "sensors", table(["Problem", "Truth", *ACCURACY_COLUMNS], tables["sensors"]))
    header = ["Problem", "Truth", "Algorithm", "Error", "Standard error", "Reliable"]
    publish(page, "variants", table(header, tables["variants"]))


if __name__ == "__main__":
    main()
