"""What the detours share: their seeds, their randomness and their cost."""

from itertools import pairwise
from typing import Any

import numpy as np

from algorithms.run.episodes import Episodes, Wave


def waves_for(
    model: Any, members: np.ndarray, seeds: np.ndarray | None, rng: np.random.Generator, n_first: int = 0
) -> list[Wave]:
    """With fresh seeds where none are given, or the simulator cannot take them. `n_first` episodes go ahead."""
    simulator = model._require_runner().problem.env.simulator
    if seeds is None or not simulator.takes_any_seeds:
        sizes, fresh = model.reset_seeds.in_waves(model.arguments.seed, simulator, len(members), 1)
        seeds = fresh[:, 0]
    else:
        sizes = list(map(len, np.array_split(members, -(-len(members) // simulator.width))))
    edges = np.unique([0, n_first, *np.cumsum(sizes)]).tolist()
    return [
        Wave(
            model.episodes_started + first,
            seeds[first:end],
            np.random.SeedSequence(int(rng.integers(2**63))),
            members[first:end],
            is_separable=simulator.has_separable_waves,
        )
        for first, end in pairwise(edges)
    ]


def generator_for(model: Any) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(model.arguments.seed, spawn_key=(4, model.episodes_started)))


def paid_for(model: Any, played: list[Episodes]) -> Episodes:
    episodes = Episodes.join(played)
    model.episodes_started += len(episodes)
    model.record.n_uncounted += len(episodes)
    model.record.n_uncounted_steps += episodes.n_steps
    return episodes
