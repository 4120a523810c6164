"""The real episodes that a surrogate is fitted to, and how far its run has come. All of it is saved."""

from dataclasses import dataclass, field, replace

import numpy as np

from algorithms.estimation import doubts
from algorithms.estimation.doubts import Doubt
from algorithms.run.episodes import Episodes

MAX_STEPS = 400_000  # beyond them the earliest episodes go, but for the wide ones
COUNTERS = ("n_wide", "n_rounds", "n_restarts", "probability", "variance", "is_surprised")


@dataclass
class RealData:
    episodes: Episodes | None = None  # of the rounds that have ended, the wide ones first
    paid: dict[int, Episodes] = field(default_factory=dict)  # the waves of the round under way, by their first episode
    proposed: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # the seeds of a learned proposal's episodes
    n_wide: int = 0
    n_rounds: int = 0  # that followed the wide episodes, and do not count
    n_restarts: int = 0  # of the proposal's training
    probability: float = -1.0  # the surrogate's, as its training saw it; 0 if the level fell short, negative before any
    variance: float = 1.0  # of one of its episodes then, relative to that
    is_surprised: bool = False  # by a failure of the last round, which neither the surrogate nor the proposal knew
    doubts: tuple[Doubt, ...] = ()  # of the training

    @property
    def n_paid(self) -> int:
        return sum(map(len, self.paid.values()))

    @property
    def n_paid_steps(self) -> int:
        return sum(one.n_steps for one in self.paid.values())

    def this_round(self) -> Episodes:
        return Episodes.join([self.paid[first] for first in sorted(self.paid)])

    def end_round(self) -> None:
        episodes = self.this_round()
        if self.episodes is not None:
            episodes = Episodes.join([self.episodes, episodes])
        is_kept = episodes.lengths[::-1].cumsum()[::-1] <= MAX_STEPS
        is_kept[: self.n_wide] = True
        self.episodes, self.paid = episodes.take(np.flatnonzero(is_kept)), {}

    def to_arrays(self) -> dict[str, np.ndarray]:
        parts = [one for one in (self.episodes, *self.paid.values()) if one is not None]
        arrays = {name: np.array(getattr(self, name)) for name in COUNTERS} | doubts.to_arrays(self.doubts)
        arrays["proposed"] = self.proposed
        arrays["paid"] = np.array([(first, len(one)) for first, one in self.paid.items()], int).reshape(-1, 2)
        if parts:
            joined = Episodes.join(parts)
            arrays |= {f"episodes.{name}": one for name, one in joined.arrays().items()}
            arrays["episodes.errors"] = joined.errors.astype(str)
        return arrays

    @classmethod
    def restored(cls, arrays: dict[str, np.ndarray]) -> "RealData":
        data = cls(**{name: arrays[name].item() for name in COUNTERS}, doubts=doubts.from_arrays(arrays))
        data.proposed = arrays["proposed"]
        if columns := {name.partition(".")[2]: one for name, one in arrays.items() if name.startswith("episodes.")}:
            joined = replace(Episodes(**columns), errors=columns["errors"].astype(object))
            firsts, sizes = arrays["paid"].T
            earlier, *waves = np.split(np.arange(len(joined)), len(joined) - sizes[::-1].cumsum()[::-1])
            data.episodes = joined.take(earlier) if len(earlier) else None
            data.paid = dict(zip(firsts.tolist(), map(joined.take, waves), strict=True))
        return data
