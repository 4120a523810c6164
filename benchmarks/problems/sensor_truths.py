"""The sensor problems' true probabilities, by a recursion or as the mean of independent repeats on a replica."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.problems.replicas import SWINGING, replica
from benchmarks.problems.sensors import MAKERS, THERMOSTAT_LIMIT, THERMOSTAT_NOISE, TRAINED
from benchmarks.problems.splitting import count, split

PARTICLES = 20_000
REPEATS = dict.fromkeys(MAKERS, 400) | {"ppo": 300, "mujoco": 600}
REPEATS |= dict.fromkeys(TRAINED, 200) | dict.fromkeys(SWINGING, 1_600)
COUNTED = ("mujoco",)  # by plain Monte Carlo


class Truth(NamedTuple):
    probability: float
    relative_error: float


def truth(name: str, path: Path, quick: bool = False) -> Truth:
    if name == "thermostat":
        return Truth(thermostat_probability(), 0.0)
    method = count if name in COUNTED else split
    n_particles, n_repeats = (500, 2) if quick else (PARTICLES, REPEATS[name])
    return mean_of_repeats(name, path, n_repeats, lambda rng: method(replica(name), n_particles, rng))


def mean_of_repeats(name: str, path: Path, n_repeats: int, repeat: Callable[[np.random.Generator], float]) -> Truth:
    """Computes the repeats that the file lacks."""
    stored = json.loads(path.read_text()) if path.exists() else {}
    values = stored.setdefault(name, [])
    while len(values) < n_repeats:
        value = repeat(np.random.default_rng(len(values)))
        values.append(float(f"{value:.5g}"))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(stored))
    mean = np.mean(values) or np.nan
    return Truth(mean, np.std(values, ddof=1) / np.sqrt(len(values)) / mean)


def thermostat_probability(n_points: int = 200_001, horizon: int = 40, cold_counts: bool = True) -> float:
    """Backwards over a grid of temperatures, for each power that the thermostat remembers."""
    grid = np.linspace(-THERMOSTAT_LIMIT, THERMOSTAT_LIMIT, n_points)
    # Readings fall into four bands, with edges at -1, 0 and 1.
    bands = np.diff(stats.laplace(grid, THERMOSTAT_NOISE).cdf(np.array([-np.inf, -1, 0, 1, np.inf])[:, None]), axis=0)
    powers = {-1: (1, 0, -1, -1), 0: (1, 0, 0, -1), 1: (1, 1, 0, -1)}  # in each band, after each power
    values = dict.fromkeys(powers, np.zeros(n_points))
    for _ in range(horizon):
        reached = {power: 0.98 * grid - 0.04 + 0.4 * power for power in powers}
        onward = {power: np.interp(reached[power], grid, values[power], cold_counts, 1) for power in powers}
        values = {last: (bands * [onward[power] for power in chosen]).sum(axis=0) for last, chosen in powers.items()}
    return float(values[0][np.abs(grid) < 0.5].mean())
