"""Warnings that a record carries because of what happened, and that its own episodes could not show."""

import math
from typing import NamedTuple

import numpy as np

# A sample that is this many times as large as one that showed a fault would have shown it again.
OVERRULING_GROWTH = 2


class Doubt(NamedTuple):
    """It stands until the record has the evidence against it; by default for ever."""

    warning: str
    of_proposal: bool = True  # it then also holds for another model that starts from the proposal
    until_probability: float = math.inf  # an estimate this high has what was lost
    until_episodes: float = math.inf

    @property
    def is_final(self) -> bool:
        return self.until_probability == self.until_episodes == math.inf

    def stands(self, probability: float, n_episodes: int) -> bool:
        return probability < self.until_probability and n_episodes < self.until_episodes


# The loss comes so early, and so gradually, that nothing in the record shows it.
AS_PUBLISHED = Doubt(
    "The proposal was trained as in the paper, under its preset or its plain quantile level. It then often drops a "
    "failure mode unseen, and the interval misses far too often, with any number of proposals. For a number to rely "
    "on, make a new model with the default settings."
)
CRASH_PASSED_OVER = (
    "A crash stopped an earlier batch, and its episodes cannot be had again: {}. If crashes go with failures, the "
    'estimate is too low. Mend the simulator, or pass on_error="bound", and make a new model.'
)
NOT_REPEATABLE = Doubt(CRASH_PASSED_OVER.format("the simulator does not follow its seeds"), of_proposal=False)
NOT_KEPT = Doubt(CRASH_PASSED_OVER.format("the format that it was saved in did not keep them"), of_proposal=False)
REDRAWN = Doubt(
    "A worker died, and its episodes were run again, but the simulator is not known to follow its seeds. If one of "
    "them was the cause, and crashes go with failures, the estimate is too low. Pass episode_timeout= "
    "(--episode-timeout), which tells a crash from a lost machine, and make a new model.",
    of_proposal=False,
)
SAME_NOISE = Doubt(
    "The simulator ignores its seed, and every new copy of it draws the same noise, as from a generator with a fixed "
    "seed. These episodes come from several copies (side by side, after a crash, a resume or a merge), so they are not "
    "independent. Draw from self.np_random, or seed the generator in reset(), and make a new model.",
    of_proposal=False,
)


def to_arrays(doubts: tuple[Doubt, ...]) -> dict[str, np.ndarray]:
    return {
        "doubts": np.array([doubt.warning for doubt in doubts], dtype=str),
        "doubt_terms": np.array([doubt[1:] for doubt in doubts], dtype=float).reshape(-1, 3),
    }


def from_arrays(arrays: dict[str, np.ndarray]) -> tuple[Doubt, ...]:
    if np.isnan(arrays["doubt_terms"]).any():
        raise ValueError("a warning's terms are no numbers")
    rows = zip(arrays["doubts"].tolist(), arrays["doubt_terms"].tolist(), strict=True)
    return tuple(Doubt(str(warning), bool(of_proposal), *limits) for warning, (of_proposal, *limits) in rows)
