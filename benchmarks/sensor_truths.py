"""The sensor problems' true probabilities, each the mean of a set number of independent repeats on its replica."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.replicas import replica
from benchmarks.sensor_problems import MAKERS
from benchmarks.splitting import count, split

PARTICLES = 20_000
REPEATS = dict.fromkeys(MAKERS, 400) | {"ppo": 300, "mujoco": 600}
COUNTED = ("mujoco",)  # by plain Monte Carlo


class Truth(NamedTuple):
    probability: float
    relative_error: float


def truth(name: str, path: Path, quick: bool = False) -> Truth:
    """Computes the repeats that the file lacks."""
    method = count if name in COUNTED else split
    n_particles, n_repeats = (500, 2) if quick else (PARTICLES, REPEATS[name])
    stored = json.loads(path.read_text()) if path.exists() else {}
    values = stored.setdefault(name, [])
    while len(values) < n_repeats:
        value = method(replica(name), n_particles, np.random.default_rng(len(values)))
        values.append(float(f"{value:.5g}"))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(stored))
    mean = np.mean(values) or np.nan
    return Truth(mean, np.std(values, ddof=1) / np.sqrt(len(values)) / mean)
