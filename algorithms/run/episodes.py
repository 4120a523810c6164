"""Whole episodes as flat arrays, and what a simulator and a proposal exchange to make them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import ClassVar, NamedTuple, NewType, Protocol, Self

import numpy as np
from scipy import special

from algorithms.estimation.weights import log_sum
from rare_gym.nominal import ActionDistribution

# A state is the flattened observation, then the number of steps taken and the return so far.
STEP_COLUMN = -2
RETURN_COLUMN = -1
SCORE_COLUMN = -3  # the wrapper's score so far, which ends its observation
N_EXTRA_COLUMNS = 2
DRAWS_A_PORTION = 2**20
EDGE = 1e-15  # of a quantile


def score_column(reduction: str | None) -> int:
    """Where the states hold the score so far. `reduction` is the wrapper's; a plain problem's score is its return."""
    return SCORE_COLUMN if reduction else RETURN_COLUMN


class Drawn(NamedTuple):
    draws: np.ndarray
    log_ratios: np.ndarray  # log q - log p, from a sampler that could not work it out later; else zeros

    @classmethod
    def plainly(cls, draws: np.ndarray) -> "Drawn":
        return cls(draws, np.zeros(len(draws)))


# From slots, states, the nominal, and each episode's last report.
Draw = Callable[[np.ndarray, np.ndarray, ActionDistribution, np.ndarray], Drawn]
# One member of a mixture's: from slots, states, and the nominal's log-probabilities.
MemberDraw = Callable[[np.ndarray, np.ndarray, np.ndarray], Drawn]


class Wave(NamedTuple):
    """Episodes that start together. Its outcome depends on nothing else, so it can run anywhere, and again.

    If it `is_separable`, every step draws for all its `members`, those that have ended too. An episode then owes
    nothing to what becomes of the others, and a share of the wave can run alone: the `seeds` from `offset` on.
    """

    first_episode: int
    seeds: np.ndarray
    noise: np.random.SeedSequence
    members: np.ndarray
    candidates: np.ndarray | None = None  # a row of seeds for each episode, if it chooses its start
    is_separable: bool = False
    offset: int = 0

    def cut(self, n: int) -> tuple["Wave", "Wave"]:
        """Into its first `n` episodes and the rest. None of them may choose its start."""
        head = self._replace(seeds=self.seeds[:n], candidates=None)
        return head, head._replace(first_episode=self.first_episode + n, seeds=self.seeds[n:], offset=self.offset + n)

    def noise_for(self, *purpose: int) -> np.random.Generator:
        """Apart from that of its draws."""
        key = *self.noise.spawn_key, *purpose
        return np.random.default_rng(np.random.SeedSequence(self.noise.entropy, spawn_key=key))


class StartChooser(Protocol):
    n_candidates: int
    foresee: Callable[[np.ndarray], np.ndarray] | None  # first observations from seeds, in place of resets

    def log_preferences(self, observations: np.ndarray) -> np.ndarray: ...

    def chances(self, log_preferences: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Ragged:
    """Arrays with a row for each episode, or (those named in PER_STEP) for each step, episode after episode."""

    PER_STEP: ClassVar[tuple[str, ...]] = ()
    lengths: np.ndarray

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def n_steps(self) -> int:
        return int(self.lengths.sum())

    @property
    def starts(self) -> np.ndarray:
        return self.lengths.cumsum() - self.lengths

    def arrays(self) -> dict[str, np.ndarray]:
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def last(self, n_episodes: int) -> Self:
        first = max(0, len(self) - n_episodes)
        first_step = int(self.lengths[:first].sum())
        arrays = self.arrays().items()
        return type(self)(**{name: array[first_step if name in self.PER_STEP else first :] for name, array in arrays})

    def take(self, episodes: np.ndarray) -> Self:
        lengths = self.lengths[episodes]
        rows = np.arange(lengths.sum()) + np.repeat(self.starts[episodes] - (lengths.cumsum() - lengths), lengths)
        arrays = self.arrays().items()
        return type(self)(**{name: array[rows if name in self.PER_STEP else episodes] for name, array in arrays})

    def steps_where(self, is_kept: np.ndarray) -> Self:
        """Each episode with only some of its steps."""
        cut = {name: getattr(self, name)[is_kept] for name in self.PER_STEP}
        return type(self)(**self.arrays() | cut | {"lengths": np.add.reduceat(is_kept, self.starts, dtype=np.intp)})

    def first_steps(self) -> Self:
        """Each episode as if it had ended after one step."""
        cut = {name: getattr(self, name)[self.starts] for name in self.PER_STEP}
        return type(self)(**self.arrays() | cut | {"lengths": np.ones_like(self.lengths)})

    def draw_rows(
        self, episodes: np.ndarray, weights: np.ndarray, shape: tuple[int, int], rng: np.random.Generator
    ) -> np.ndarray:
        """Steps of these episodes, each in proportion to its episode's weight."""
        lengths = self.lengths[episodes]
        picked = evenly_picked(weights * lengths, shape[0] * shape[1], rng)
        rows = self.starts[episodes[picked]] + rng.integers(lengths[picked])
        return rng.permutation(rows).reshape(shape)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].arrays()})


@dataclass(frozen=True)
class Episodes(Ragged):
    PER_STEP = (
        *("states", "draws", "actions", "nominal_log_probs"),
        *("reports", "noted_log_ratios", "derivatives", "plant_steps"),
    )
    states: np.ndarray
    draws: np.ndarray
    actions: np.ndarray  # as the environment got them
    nominal_log_probs: np.ndarray  # (steps, choices, categories)
    scores: np.ndarray
    seeds: np.ndarray
    log_likelihoods: np.ndarray  # under the nominal
    final_observations: np.ndarray
    # Why each episode is undecided; "" if it is not. An undecided episode's score is infinite.
    errors: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=object))
    reports: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # of the controller, if they were asked for
    noted_log_ratios: np.ndarray = field(default_factory=lambda: np.empty(0))
    start_log_ratios: np.ndarray = field(default_factory=lambda: np.empty(0))  # under the preference among starts
    # The nominal's, where it depends on the state. Otherwise no columns, since those of failures can be had later.
    derivatives: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    # Rows of a `PlantLog`. No columns unless the plant is being learned.
    plant_steps: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.plant_steps is None:
            object.__setattr__(self, "plant_steps", np.empty((self.n_steps, 0)))

    @property
    def undecided(self) -> np.ndarray:
        return self.errors != ""

    def in_portions(self, episodes: np.ndarray) -> list[np.ndarray]:
        """These indices, in parts whose draws are few enough to be copied freely."""
        n_portions = -(-self.lengths[episodes].sum() * self.draws.shape[1] // DRAWS_A_PORTION)
        return np.array_split(episodes, min(n_portions, len(episodes))) if len(episodes) else []


# Drawn from a mixture on the real simulator. Only a `Runner` gives these, and a `Run` takes no others.
RealEpisodes = NewType("RealEpisodes", Episodes)


def evenly_picked(weights: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Sorted indices in proportion to the weights. Evenly spaced points have less noise than independent draws."""
    cumulative = weights.cumsum()
    return cumulative[:-1].searchsorted((np.arange(n) + rng.random()) * (cumulative[-1] / n), "right")


def normal_scores(draws: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws that are all standard normal under the nominal: a choice becomes a quantile within its category."""
    normals = draws.astype(np.float32)
    if n_choices := log_probs.shape[1]:
        chances = np.exp(log_probs)
        chosen = draws[:, -n_choices:, None].astype(np.intp)
        top, width = (np.take_along_axis(one, chosen, -1)[..., 0] for one in (chances.cumsum(axis=-1), chances))
        normals[:, -n_choices:] = special.ndtri((top - width * rng.random(top.shape)).clip(EDGE, 1 - EDGE))
    return normals


def running_sums(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Cumulative sums along the first axis that start again with each episode."""
    totals = values.cumsum(axis=0, dtype=np.float64)
    starts = lengths.cumsum() - lengths
    return totals - np.repeat(totals[starts] - values[starts], lengths, axis=0)


def mixed_over_episodes(log_ratios: np.ndarray, shares: np.ndarray, episodes: Ragged) -> np.ndarray:
    """From (members, steps) to each step's log-ratio, given the earlier ones, where an episode follows one member."""
    so_far = log_sum(running_sums(log_ratios.T, episodes.lengths) + np.log(shares), axis=1)
    mixed = np.diff(so_far, prepend=0.0)
    mixed[episodes.starts] = so_far[episodes.starts]
    return mixed
