"""What every simulator does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

MAX_SEPARABLE = 256
Step = tuple[np.ndarray, np.ndarray, np.ndarray]  # flat observations, rewards, and which episodes ended


class Simulator(ABC):
    """An episode that raises ends with a reward of NaN, and `errors` holds its exception until the next wave."""

    width: int
    errors: dict[int, Exception]
    survives_errors = False  # whether the other episodes, and later ones, can go on after an exception
    steps_one_by_one = False  # whether a wave of one episode costs only that episode's steps
    takes_any_seeds = True  # else only consecutive ones
    seeds_each_slot = False  # whether an episode's randomness comes from its own seed alone, in whichever slot
    resets_are_batched = False  # whether looking at many starts costs next to nothing
    logs_plants = False  # whether `plant_steps` is to be kept
    guard: Any = None  # its processes, if its environments have their own
    n_rebuilt = 0  # environments that were made again after a crash

    @property
    def local_envs(self) -> list[Any]:
        """The plain environments that it steps in this process, if it does."""
        return []

    @property
    def widest(self) -> int:
        """The most episodes that `begin` can take."""
        return self.width

    @property
    def has_separable_waves(self) -> bool:
        """Whether to draw so that workers can share a wave. It costs too much for a wide one."""
        return 1 < self.width <= MAX_SEPARABLE

    @abstractmethod
    def begin(self, seeds: np.ndarray) -> np.ndarray:
        """Start an episode in each of the first slots, one for each seed."""

    @abstractmethod
    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        """Step the slots still running. An ended episode gives its own last observation."""

    def fill_idle_slots_by(self, actions_at: Callable[[np.ndarray], np.ndarray]) -> None:  # noqa: B027
        """From observations to actions, for slots that must step though no episode of theirs counts."""

    def reports(self, slots: np.ndarray) -> Sequence[np.ndarray | None] | np.ndarray:
        """What each wrapper said of its controller in the last step, if anything."""
        return [None] * len(slots)

    def plant_steps(self, slots: np.ndarray) -> np.ndarray:
        """Each wrapper's `PlantLog` of the last step, if it `logs_plants`."""
        return np.empty((len(slots), 0))

    def distrust(self, slot: int) -> None:  # noqa: B027
        """The slot's episode was undecided, and may have left its environment broken."""
