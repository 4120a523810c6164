"""Steps a second on wrapped controllers, against an earlier commit in the same run. It needs the git history."""

from pathlib import Path

from benchmarks.provenance import PROJECT, source_of
from benchmarks.release import RELEASE, last_line_of, released_library
from benchmarks.runs import command_line
from benchmarks.store import measured_once
from benchmarks.tables import publish, table

# The library is already imported, so only the problems come from the clone.
TIMING = """
import sys, time
sys.path.insert(0, {clone!r})
from benchmarks.sensor_problems import MAKERS
model = algorithms.{algorithm}(env=MAKERS[{problem!r}], seed=1000, episodes_per_batch=500, n_envs={n_envs})
start = time.perf_counter()
print(model.learn(total_episodes={episodes}).num_timesteps / (time.perf_counter() - start))
"""
CASES = {
    "CartPole, PPO: PG-AIS": ("ppo", "PGAIS", None, 3_000),
    "The same with `n_envs=125`": ("ppo", "PGAIS", 125, 3_000),
    "CartPole, PPO: Monte Carlo": ("ppo", "MonteCarlo", None, 1_500),
    "InvertedPendulum, PPO: PG-AIS": ("mujoco", "PGAIS", None, 3_000),
    "CartPole, a function: PG-AIS": ("cartpole", "PGAIS", None, 3_000),
}


def rate(library: Path, problem: str, algorithm: str, n_envs: int | None, episodes: int) -> float:
    return float(last_line_of(TIMING.format(clone=str(PROJECT), **locals()), library))


def measure(scale: float) -> list[list[str]]:
    rows = []
    with released_library() as release:
        for name, (*case, episodes) in CASES.items():
            then, now = (rate(library, *case, int(scale * episodes)) for library in (release, PROJECT))
            rows.append([name, f"{now:,.0f}", f"{then:,.0f}", f"{now / then:.2f}"])
    return rows


def main() -> None:
    setup = command_line(__doc__)
    rows = measured_once("controller_speed", source_of(__file__), setup, lambda: measure(0.02 if setup.quick else 1.0))
    header = ["Problem", "Steps/s", f"At {RELEASE}", "Ratio"]
    publish(setup.docs / "scaling.md", "controllers", table(header, rows))


if __name__ == "__main__":
    main()
