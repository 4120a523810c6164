"""Recomputes the pendulums' failure probabilities with nothing from rare_gym or algorithms.

Dynamic programming on a grid gives V(t, angle, speed). The grid's own error never reaches the answer,
because V only shapes a proposal, and the episodes drawn from it run the exact dynamics and are weighted.
The start and a normal torque are drawn in two stages, a bin and then a point in it, so that the weights are exact too.
"""

import math

import numpy as np
from scipy import ndimage, special

from benchmarks.harness.runs import command_line
from benchmarks.harness.store import measured_once
from benchmarks.harness.tables import publish, table
from benchmarks.problems.suite import PROBLEMS

STEPS, DT, LIMIT, GRID_SPEED = 19, 0.1, math.pi / 4, 4.0
# In deviations. A torque is not tilted within its bin, so wide bins give uneven weights and an unsteady answer.
BIN_EDGES = np.concatenate([[-np.inf], np.linspace(-6.3, 6.3, 43), [np.inf]])
START_LIMITS, START_BINS = np.array([[math.radians(10)], [0.1]]), np.array([[200], [10]])  # angle, speed
SIGMAS = {"discrete": None, "continuous": 0.3, "sigma0.2": 0.2}


def step(angle: np.ndarray, speed: np.ndarray, torque: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    control = np.clip(-speed - np.sign(angle) * np.sqrt(60 * (1 - np.cos(angle))), -2, 2)
    speed = speed + DT * (15 * np.sin(angle) + 3 * (control + torque))
    return angle + DT * speed, np.clip(speed, -8, 8)


def torque_bins(sigma: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's mean torque and probability."""
    if sigma is None:
        torques = np.array([-1, -0.25, 0, 0.25, 1])
        return torques, special.softmax(-(torques**2) / (2 * 0.4**2))
    probs = np.diff(special.ndtr(BIN_EDGES))
    return -sigma * np.diff(np.exp(-(BIN_EDGES**2) / 2)) / math.sqrt(2 * math.pi) / probs, probs


def bin_values(values: np.ndarray, angle: np.ndarray, speed: np.ndarray, torques: np.ndarray) -> np.ndarray:
    """The chance of failure after each bin's torque: (bins, states)."""
    angle, speed = step(angle, speed, torques[:, None])
    where = (np.array([angle / LIMIT, speed / GRID_SPEED]) + 1) * (len(values) - 1) / 2
    return np.where(np.abs(angle) > LIMIT, 1.0, ndimage.map_coordinates(values, where, order=1, mode="nearest"))


def reference(sigma: float | None, n_episodes: int, grid_size: int, seed: int = 0) -> tuple[float, float]:
    """The probability and its standard error."""
    torques, probs = torque_bins(sigma)
    line = np.linspace(-1, 1, grid_size)
    grid = [axis.ravel() for axis in np.meshgrid(LIMIT * line, GRID_SPEED * line, indexing="ij")]
    values = [np.zeros((grid_size, grid_size))]  # by steps left
    for _ in range(STEPS - 1):
        values.append((probs @ bin_values(values[-1], *grid, torques)).reshape(grid_size, grid_size))

    corners = np.indices(START_BINS[:, 0]).reshape(2, -1)
    middles = START_LIMITS * (2 * (corners + 0.5) / START_BINS - 1)
    start_values = probs @ bin_values(values[-1], *middles, torques)
    start_probs = 0.99 * start_values / start_values.sum() + 0.01 / len(start_values)

    rng, terms = np.random.default_rng(seed), []
    for size in np.diff(np.linspace(0, n_episodes, n_episodes // 5_000 + 2).astype(int)):
        start = rng.choice(len(start_probs), size, p=start_probs)
        angle, speed = START_LIMITS * (2 * (corners[:, start] + rng.random((2, size))) / START_BINS - 1)
        weight = 1 / (len(start_probs) * start_probs[start])
        for after in reversed(values):
            tilted = probs[:, None] * (bin_values(after, angle, speed, torques) + 1e-300)
            proposal = 0.99 * tilted / tilted.sum(axis=0) + 0.01 * probs[:, None]
            chosen = (proposal.cumsum(axis=0)[:-1] < rng.random(len(angle))).sum(axis=0)
            weight = weight * probs[chosen] / proposal[chosen, np.arange(len(angle))]
            if sigma is None:
                torque = torques[chosen]
            else:
                torque = sigma * special.ndtri(special.ndtr(BIN_EDGES[chosen]) + rng.random(len(angle)) * probs[chosen])
            angle, speed = step(angle, speed, torque)
            failed = np.abs(angle) > LIMIT
            terms.append(weight[failed])
            angle, speed, weight = angle[~failed], speed[~failed], weight[~failed]
    weights = np.concatenate(terms)
    mean = weights.sum() / n_episodes
    return float(mean), math.sqrt(((weights**2).sum() / n_episodes - mean**2) / n_episodes)


def main() -> None:
    setup = command_line(__doc__)
    n_episodes, grid_size = (5_000, 101) if setup.quick else (4_000_000, 401)

    def recomputed() -> dict[str, tuple[float, float]]:
        return {name: reference(sigma, n_episodes, grid_size) for name, sigma in SIGMAS.items()}

    rows = [
        [PROBLEMS[name].title, f"{PROBLEMS[name].truth:.4g}", f"{value:.4g} ± {error / value:.3%}"]
        for name, (value, error) in measured_once("references", setup, recomputed).items()
    ]
    publish(setup.page("accuracy.md"), "references", table(["Problem", "Reference used", "Recomputed"], rows))


if __name__ == "__main__":
    main()
