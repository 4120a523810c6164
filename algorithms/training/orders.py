"""A batch before it is simulated. One that is cut off is owed, and its order gives the same episodes again."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from algorithms.simulation.collector import Wave
from algorithms.training.settings import Settings

# Who owes a batch: the run, or an estimate from fresh episodes.
RUN, FRESH = "run", "fresh"
PARAMETERS = "owed."  # and the debtor: the name of the proposal's parameters in a saved file


@dataclass
class Order:
    """All that fixes a batch's episodes and weights, whatever becomes of the model and its options."""

    settings: Settings
    entropy: int
    first_episode: int
    mean_length: float
    scouting: bool
    stalled: bool
    level: float
    wave_sizes: list[int]
    seeds: np.ndarray  # (episodes, candidates for the start)
    parameters: dict[str, Any] | None = None  # of the proposal, once it may no longer be the model's

    @property
    def n_episodes(self) -> int:
        return len(self.seeds)

    def waves(self, members: np.ndarray) -> list[Wave]:
        waves = []
        for rows in np.split(np.arange(self.n_episodes), np.cumsum(self.wave_sizes)[:-1]):
            first = self.first_episode + int(rows[0])
            noise = np.random.SeedSequence(self.entropy, spawn_key=(0, first))
            waves.append(Wave(first, self.seeds[rows, 0], noise, members[rows], self.seeds[rows]))
        return waves

    def to_header(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name not in ("seeds", "parameters")}
        return plain | {"settings": asdict(self.settings)}

    @classmethod
    def restored(cls, header: dict[str, Any], seeds: np.ndarray, parameters: Any) -> "Order":
        return cls(**header | {"settings": Settings(**header["settings"]), "seeds": seeds, "parameters": parameters})
