"""A few episodes that show where a simulator draws, and how many values at a time.

What they miss costs variance, never bias: a draw without a coordinate is an ordinary one.
"""

import random
from collections import Counter
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.common.generators import global_generators_kept
from rare_gym.common.interface import ProblemError
from rare_gym.serving.dealer import Dealer
from rare_gym.serving.generator import Site

# Saved runs depend on these, since they fix the coordinates.
FIRST_SEED, SEED_STRIDE = 2_010_000_000, 10_007  # none of a run's, and no offsets of each other
SCALES = (1.0, 2.5)  # of the normals, in turn; wide ones reach rare branches
MAX_STEPS = 1_000  # of an episode
STEPS_AN_EPISODE = 250  # on average; where episodes are longer, fewer of them show as much

FIXED_STREAM = (
    "The simulator puts its np_random back to the same state in every episode, so its draws are not random, and "
    "SimulatorNoise would make them so. Leave the generator's state to reset(seed=), or leave SimulatorNoise out."
)


class Survey(NamedTuple):
    """The most values that each site drew in one reset, and in one step."""

    at_reset: dict[Site, int]
    at_step: dict[Site, int]
    first_observation: Any
    elsewhere: str  # where other randomness comes from; "" if none showed
    hidden_state: tuple[Any, ...] = ()  # the paths to its numbers


class Tally:
    """Hands without end, which keep what is taken from them."""

    def __init__(self, rng: np.random.Generator, scale: float) -> None:
        self._rng = rng
        self._scale = scale
        self.taken: dict[Site, list[float]] = {}

    def get(self, site: Site, /) -> Iterator[float]:
        while True:
            self.taken.setdefault(site, []).append(self._scale * self._rng.standard_normal())
            yield self.taken[site][-1]


class _Play(NamedTuple):
    tallies: list[Tally]  # the reset's, then each step's
    path: list[np.ndarray]
    places: set[int]  # in the streams
    error: Exception | None


# From a reset seed, a generator for the other disturbances, and the hands of the reset and of each step.
Episode = Callable[[int, np.random.Generator, Iterator[Tally]], Iterator[np.ndarray]]


@global_generators_kept()
def survey(episode: Episode, dealer: Dealer, n_episodes: int) -> tuple[Counter[Site], Counter[Site], str]:
    """The draws of a reset and of a step, and where any other randomness comes from."""
    plays: list[_Play] = []
    while len(plays) < n_episodes and (len(plays) < len(SCALES) or _n_steps(plays) < STEPS_AN_EPISODE * n_episodes):
        plays.append(_play(episode, dealer, len(plays), len(plays)))
    if all(play.error for play in plays):
        error: Any = plays[0].error
        error.add_note("Raised in every episode in which SimulatorNoise looked for the simulator's draws.")
        raise error
    if sum(len(play.places) for play in plays) > len(set().union(*(play.places for play in plays))):
        raise ProblemError(FIXED_STREAM)
    at_reset: Counter[Site] = Counter()
    at_step: Counter[Site] = Counter()
    for play in plays:
        for index, tally in enumerate(play.tallies):
            most = at_step if index else at_reset
            most |= Counter({site: len(normals) for site, normals in tally.taken.items()})
    return at_reset, at_step, _elsewhere(episode, dealer, plays)


def _n_steps(plays: list[_Play]) -> int:
    return sum(len(play.path) for play in plays)


def _play(episode: Episode, dealer: Dealer, draws: int, seed: int) -> _Play:
    tallies: list[Tally] = []
    path: list[np.ndarray] = []
    rng = np.random.default_rng([FIRST_SEED, draws])

    def hands() -> Iterator[Tally]:
        while True:
            tallies.append(Tally(rng, SCALES[draws % len(SCALES)]))
            yield tallies[-1]

    error = None
    try:
        for observation in episode(FIRST_SEED + SEED_STRIDE * seed, rng, hands()):
            path.append(observation)
            if len(path) > MAX_STEPS:
                break
    except ProblemError:
        raise
    except CRASHES as crash:  # the run will tell, or count it
        error = as_crash(crash)
    return _Play(tallies, path, set(dealer.dealt), error)


def _elsewhere(episode: Episode, dealer: Dealer, plays: list[_Play]) -> str:
    """An episode is played again with the same draws and another seed. Whatever differs was not served."""
    index = next(index for index, play in enumerate(plays) if play.error is None)
    before = _global_states()
    n_unserved = dealer.unserved.total()
    again = _play(episode, dealer, index, len(plays)).path
    path = plays[index].path
    if len(again) == len(path) and np.array_equal(again, path, equal_nan=True):
        return ""
    if used := [name for name, state in _global_states().items() if state != before[name]]:
        return " and ".join(used)
    return "" if dealer.unserved.total() > n_unserved else "a generator of its own, its seed, or its memory"


def _global_states() -> dict[str, Any]:
    state: Any = np.random.get_state()
    return {"NumPy's global generator": (state[1].tobytes(), state[2:]), "Python's random module": random.getstate()}


_shared: ContextVar[tuple[list[Survey], Iterator[Survey]] | None] = ContextVar("shared", default=None)


def made_with(surveys: list[Survey], make: Callable[[], Any]) -> Any:
    """A copy of a problem. The first fills the list, which spares the others their episodes and makes them alike."""
    token = _shared.set((surveys, iter(surveys.copy())))
    try:
        return make()
    finally:
        _shared.reset(token)


def shared_or(new: Callable[[], Survey]) -> Survey:
    surveys, earlier = _shared.get() or ([], iter(()))
    if (found := next(earlier, None)) is None:
        surveys.append(found := new())
    return found
