"""Steps a second on wrapped controllers, against an earlier commit in the same run. It needs the git history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.provenance import source_of
from benchmarks.runs import ROOT, command_line
from benchmarks.store import measured_once
from benchmarks.tables import publish, table

RELEASE = "be4c04e"
# Takes the library from the working folder, and the problems from the clone.
TIMING = """
import sys, time, algorithms, rare_gym
sys.path.insert(0, {clone!r})
from benchmarks.sensor_problems import MAKERS
model = algorithms.{algorithm}(env=MAKERS[{problem!r}], seed=1000, episodes_per_batch=500, n_envs={n_envs})
start = time.perf_counter()
print(model.learn(total_episodes={episodes}).num_timesteps / (time.perf_counter() - start), rare_gym.__file__)
"""
CASES = {
    "CartPole, PPO: PG-AIS": ("ppo", "PGAIS", None, 3_000),
    "The same with `n_envs=125`": ("ppo", "PGAIS", 125, 3_000),
    "CartPole, PPO: Monte Carlo": ("ppo", "MonteCarlo", None, 1_500),
    "InvertedPendulum, PPO: PG-AIS": ("mujoco", "PGAIS", None, 3_000),
    "CartPole, a function: PG-AIS": ("cartpole", "PGAIS", None, 3_000),
}


def rate(library: Path, problem: str, algorithm: str, n_envs: int | None, episodes: int) -> float:
    script = TIMING.format(clone=str(ROOT.parent), **locals())
    environment = os.environ | {"PYTHONPATH": str(library)}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=library, env=environment, text=True)
    speed, imported = output.splitlines()[-1].split(maxsplit=1)
    if not Path(imported).resolve().is_relative_to(library.resolve()):
        raise RuntimeError(f"{imported} was timed in place of the library in {library}.")
    return float(speed)


def measure(scale: float) -> list[list[str]]:
    rows = []
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "algorithms", "rare_gym"], cwd=ROOT.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        for name, (*case, episodes) in CASES.items():
            then, now = (rate(library, *case, int(scale * episodes)) for library in (Path(release), ROOT.parent))
            rows.append([name, f"{now:,.0f}", f"{then:,.0f}", f"{now / then:.2f}"])
    return rows


def main() -> None:
    setup = command_line(__doc__)
    rows = measured_once("controller_speed", source_of(__file__), setup, lambda: measure(0.02 if setup.quick else 1.0))
    header = ["Problem", "Steps/s", f"At {RELEASE}", "Ratio"]
    publish(setup.docs / "scaling.md", "controllers", table(header, rows))


if __name__ == "__main__":
    main()
