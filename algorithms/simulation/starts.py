"""Looks at the first observations of several reset seeds, and keeps one for each episode."""

from collections.abc import Iterator

import numpy as np

from algorithms.run.episodes import StartChooser
from algorithms.simulation.simulators.base import Simulator
from rare_gym.common.generators import global_generators_kept
from rare_gym.nominal.base import choose

MOST_AT_ONCE = 8192  # bounds the memory of wide observations
TRIED_SEEDS = 2_000_000_100 + np.arange(16)  # beside the probes', and so none of a run's
SEED_IGNORED = (
    "start_candidates needs a reset that follows its seed, but the same seed gave two different starts. Call "
    "super().reset(seed=seed) and draw from self.np_random; a vector environment must take a seed for each of its "
    "slots. Or leave start_candidates out, and make the start a rare_gym.InitialState."
)


def choose_starts(
    simulator: Simulator, chooser: StartChooser, candidates: np.ndarray, choosing: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The seed that is kept from each row of candidates, and its log-ratio under the chooser.

    An episode that is not `choosing` keeps any of them alike, and is weighed among them all the same.
    """
    if chooser.foresee is not None:
        parts = [chooser.log_preferences(chooser.foresee(candidates.ravel()))]
    else:  # A reset that raises may be a failure, and has no observation to be judged by.
        looks = _looks(simulator, candidates)
        parts = [np.where(raised, np.nan, chooser.log_preferences(seen)) for seen, raised in looks]
    chances = chooser.chances(np.concatenate(parts).reshape(candidates.shape))
    kept = np.arange(len(candidates)), choose(np.where(choosing[:, None], chances, 1.0), rng)
    return candidates[kept], np.log(chooser.n_candidates * chances[kept])


@global_generators_kept()
def starts_follow_seeds(simulator: Simulator) -> bool:
    """Whether a seed gives the same first observation in another slot, and after other resets."""
    first, again = (
        np.vstack([np.where(raised[:, None], np.nan, seen) for seen, raised in _looks(simulator, seeds)])
        for seeds in (TRIED_SEEDS, TRIED_SEEDS[::-1])
    )
    return np.allclose(first, again[::-1], rtol=1e-6, atol=0.0, equal_nan=True)


def _looks(simulator: Simulator, seeds: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """First observations, and which of their resets raised."""
    at_once = min(simulator.widest, MOST_AT_ONCE)
    for first in range(0, seeds.size, at_once):
        observations = simulator.begin(seeds.ravel()[first : first + at_once])
        raised = np.zeros(len(observations), dtype=bool)
        for slot in simulator.errors:
            raised[slot] = True
            simulator.distrust(slot)
        yield observations, raised
