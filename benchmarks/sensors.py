"""The defaults on controllers with noisy sensors, at 20,000 episodes."""

import time

import algorithms
from benchmarks.runs import Job, Row, Store, command_line, row_of, trials
from benchmarks.sensor_problems import MAKERS
from benchmarks.sensor_truths import truth
from benchmarks.tables import ACCURACY_COLUMNS, Summary, publish, table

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
VARIANTS = {
    "PGAIS": ("PGAIS", {}),
    "VBAIS": ("VBAIS", {}),
    "PGAIS, `tilt_controls=False`": ("PGAIS", {"tilt_controls": False}),
}


def measure(job: Job) -> Row:
    start = time.perf_counter()
    model = getattr(algorithms, job.algorithm)(env=MAKERS[job.problem], seed=job.seed, **job.options)
    return row_of(job, model.learn(total_episodes=job.episodes).estimate(), time.perf_counter() - start)


def plan(quick: bool) -> dict[tuple[str, str], list[Job]]:
    groups = {}
    for name in MAKERS:
        for variant, (algorithm, options) in VARIANTS.items():
            n_trials = (10 if name in MAIN else 3) if variant == "PGAIS" else 1
            groups[name, variant] = trials(name, algorithm, *((300, 1) if quick else (20_000, n_trials)), **options)
    return groups


def main() -> None:
    setup = command_line(__doc__)
    store = Store(setup.results / "sensors.jsonl")
    groups = plan(setup.quick)
    store.run((job for jobs in groups.values() for job in jobs), setup.n_processes, measure)
    truths = {name: truth(name, setup.results / "sensor_truths.json", setup.quick) for name in MAKERS}
    page = setup.docs / "controls.md"

    rows = [
        [TITLES[name], f"{one.probability:.3g} ± {one.relative_error:.1%}", *runs.accuracy_cells()]
        for name, one in truths.items()
        for runs in [Summary(store.rows(groups[name, "PGAIS"]), one.probability)]
    ]
    publish(page, "sensors", table(["Problem", "Truth", *ACCURACY_COLUMNS], rows))

    def cell(name: str, variant: str) -> str:
        runs = Summary(store.rows(groups[name, variant][:1]), truths[name].probability)
        if not len(runs):
            return "not run"
        return f"{runs.errors[0]:+.1%} ± {runs.relative_errors[0]:.1%}" + ("" if runs.reliable[0] else ", unreliable")

    rows = [[TITLES[name], *(cell(name, variant) for variant in VARIANTS)] for name in MAKERS]
    publish(page, "variants", table(["Problem", *VARIANTS], rows))


if __name__ == "__main__":
    main()
