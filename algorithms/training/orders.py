"""A batch before it is simulated. One that is cut off is owed, and its order gives the same episodes again."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from algorithms.run.episodes import Wave
from algorithms.training.settings import Settings
from rare_gym.nominal import Layout

# Who owes a batch: the run, or an estimate from fresh episodes.
RUN, FRESH = "run", "fresh"
PARAMETERS = "owed."  # and the debtor: the name of the proposal's parameters in a saved file
UNIFORM_CHOICES = 0.1  # an episode, within the learned proposals, to find paths next to known ones
STALLED_UNIFORM_CHOICES = 1.0  # the same while the level is stalled
MIN_DRAWS_A_CHOICE = 3.0  # caps their rate in a short episode


class Stage(NamedTuple):
    """How a run stands as a batch is planned. With the policy's parameters, it fixes the mixture."""

    settings: Settings
    mean_length: float = 1.0  # the steps of an episode at which something is drawn
    exploring: bool = False  # not while plain counting may do
    stalled: bool = False  # the level did not rise
    n_starts: int = 1  # reset seeds among which an episode may choose
    foresees: bool = False  # it may choose them by what it can tell without a reset

    def uniform_rate(self, layout: Layout) -> float:
        """The chance that a learned proposal makes a choice uniformly."""
        if not (self.exploring and self.settings.scout_share):
            return 0.0
        n_uniform = STALLED_UNIFORM_CHOICES if self.stalled else UNIFORM_CHOICES
        return per_draw(n_uniform, self.mean_length * layout.n_choices, n_uniform / MIN_DRAWS_A_CHOICE)


def per_draw(per_episode: float, n_draws: float, most: float) -> float:
    """The chance at each of an episode's draws that makes something happen `per_episode` times."""
    return min(most, per_episode / n_draws) if n_draws else 0.0


@dataclass
class Order:
    """All that fixes a batch's episodes and weights, whatever becomes of the model and its options."""

    stage: Stage
    entropy: int
    first_episode: int
    level: float
    wave_sizes: list[int]
    seeds: np.ndarray  # (episodes, candidates for the start)
    parameters: dict[str, Any] | None = None  # of the proposal, once it may no longer be the model's
    is_separable: bool = False  # its waves; they were not in format version 2

    @property
    def n_episodes(self) -> int:
        return len(self.seeds)

    def waves(self, members: np.ndarray) -> list[Wave]:
        waves = []
        for rows in np.split(np.arange(self.n_episodes), np.cumsum(self.wave_sizes)[:-1]):
            first = self.first_episode + int(rows[0])
            noise = np.random.SeedSequence(self.entropy, spawn_key=(0, first))
            waves.append(Wave(first, self.seeds[rows, 0], noise, members[rows], self.seeds[rows], self.is_separable))
        return waves

    def to_header(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name not in ("seeds", "parameters")}
        return plain | {"stage": self.stage._asdict() | {"settings": asdict(self.stage.settings)}}

    @classmethod
    def restored(cls, header: dict[str, Any], seeds: np.ndarray, parameters: Any) -> "Order":
        stage = Stage(**header["stage"] | {"settings": Settings(**header["stage"]["settings"])})
        return cls(**header | {"stage": stage, "seeds": seeds, "parameters": parameters})
