"""Pares a defensive find down to a design point, the least shift of its draws that still fails, and mirrors it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from algorithms.detours.playing import generator_for, paid_for, waves_for
from algorithms.estimation.doubts import Doubt
from algorithms.proposals.defensive import BURST_SCALE
from algorithms.proposals.design_points import ESSENTIAL, Point
from algorithms.proposals.plan import WeighedBatch
from algorithms.run.episodes import Episodes
from algorithms.training.budget import Budget
from algorithms.training.chains import Chains, Move

ROUNDS, CANDIDATES = 24, 8
FIRST_RATE, STILL_FAILING = 0.5, 0.3  # the rate of change is adapted to that share of the candidates
DROPPED_BELOW = 4.0  # deviations; a larger shift is seldom idle
JITTER = 0.5  # of a shift's logarithm; some must grow, or the first that has shrunk leaves the others too large
SHRINKING = 0.2  # of the whole length
SLOWER = 2  # times a find's steps, at most, that its point's failures are taken to need
N_MIRRORS = 128
FLIP_CHANCE, MIRROR_GAIN = 0.4, 1.5  # of each essential shift; a pared one only just fails
MAX_COST = 0.1  # of the episodes so far and to come
LATE = 0.6  # of the budget
FOUND_LATE = (
    "A wide start showed a further way to fail so late that it has hardly been weighed, and the estimate may be too "
    "low. Run more episodes."
)


def follow_up(model: Any, episodes: Episodes, weighed: WeighedBatch, budget: Budget) -> list[Episodes]:
    """The episodes that it took, for each new find of the batch."""
    family = getattr(model.policy, "design_points", None)
    if family is None:
        return []
    search = _Search(model, family, budget)
    for index in np.flatnonzero(search.fails(episodes) & weighed.rollouts.defensive_finds):
        find = search.find_in(episodes, int(index))
        if search.pare(find) and (mirror := search.mirror_of(find)) is not None:
            search.pare(mirror)
    return search.played


class _Find:
    """:ivar shifts: its held normals, and then the mean over its steps of each other normal."""

    def __init__(self, chain: Chains, held: Any) -> None:
        self._chain = chain
        self.n_steps = chain.n_steps
        self._held = held.indices[: held.layout.n_normals]
        self._others = held.rest.indices[: held.rest.layout.n_normals]
        self.shifts = np.append(chain.normals[0, self._held], chain.normals[:, self._others].mean(axis=0)).astype(float)
        self.is_held = np.arange(len(self.shifts)) < len(self._held)
        self.units = np.where(self.is_held, 1.0, math.sqrt(chain.n_steps))

    def with_shifts(self, shifts: np.ndarray) -> Chains:
        """A copy for each row, with all else as it was."""
        copies = self._chain.take(np.zeros(len(shifts), dtype=np.intp))
        normals = copies.normals.reshape(len(shifts), self._chain.n_steps, -1).copy()
        normals[..., np.append(self._held, self._others)] += (shifts - self.shifts)[:, None]
        return replace(copies, normals=normals.reshape(copies.normals.shape))


class _Search:
    """It is no sample, so a crash in it is only a candidate that does not fail."""

    def __init__(self, model: Any, family: Any, budget: Budget) -> None:
        self._model = model
        self._family = family
        self._budget = budget
        self.played: list[Episodes] = []

    def fails(self, episodes: Episodes) -> np.ndarray:
        return (episodes.scores > self._model.schedule.threshold) & ~episodes.undecided

    def find_in(self, episodes: Episodes, index: int) -> _Find:
        chain = Chains.at(episodes.take(np.array([index])), np.zeros(1), generator_for(self._model))
        return _Find(chain, self._model.policy.form.held)

    def pare(self, find: _Find) -> bool:
        """Whether it has become a new point."""
        family, budget, record = self._family, self._budget, self._model.record
        cost = ROUNDS * CANDIDATES
        if not family.is_new(find.shifts) or cost * int(family.n_searches) > MAX_COST * budget.expected_episodes():
            return False
        can_search = budget.next_batch(cost) == cost
        is_added = can_search and family.add(Point(self._pared(find), find.units, self._horizon(find)))
        if budget.progress() > LATE and (is_added or not can_search):
            record.doubt(Doubt(FOUND_LATE, until_episodes=record.n_episodes / LATE))
        return is_added

    def _horizon(self, find: _Find) -> int:
        """A far-out find may end sooner than the likeliest failures do."""
        return min(SLOWER * find.n_steps, max(int(one.lengths.max()) for one in self.played))

    def _pared(self, find: _Find) -> np.ndarray:
        """By an evolution strategy."""
        rng = generator_for(self._model)
        point, rate = find.shifts * find.units, FIRST_RATE
        shape = CANDIDATES, len(point)
        for _ in range(ROUNDS):
            is_kept = rng.random(shape) > rate * np.exp(-np.abs(point) / DROPPED_BELOW)
            candidates = point * is_kept * np.exp(JITTER * rate * rng.standard_normal(shape))
            longest = (1 - SHRINKING * rate) * np.linalg.norm(point)
            lengths = np.linalg.norm(candidates, axis=1)
            candidates[lengths > longest] *= longest / lengths[lengths > longest, None]
            fails = self.fails(self._play(find, candidates / find.units, rng))
            if fails.any():
                point = candidates[fails][lengths[fails].argmin()]
            rate = min(1.0, rate * math.exp(fails.mean() - STILL_FAILING))
        return point / find.units

    def mirror_of(self, find: _Find) -> _Find | None:
        """Of the newest point: some of its shifts turned round, and the held normals that it leaves alone wide.

        A way to fail often has a twin on another side, which needs only some of the same things. Of those that fail,
        this is the one least like any point.
        """
        if self._budget.next_batch(N_MIRRORS) < N_MIRRORS:
            return None
        rng, point = generator_for(self._model), self._family.points[-1].shifts
        shape = N_MIRRORS, len(point)
        flipped = MIRROR_GAIN * point * np.where(rng.random(shape) < FLIP_CHANCE, -1, 1)
        is_idle = find.is_held & (np.abs(point) <= ESSENTIAL)
        candidates = np.where(is_idle, BURST_SCALE * rng.standard_normal(shape), flipped)
        episodes = self._play(find, candidates, rng)
        new = [index for index in np.flatnonzero(self.fails(episodes)) if self._family.is_new(candidates[index])]
        if not new:
            return None
        likeness = self._family.likeness(np.where(is_idle, 0.0, candidates[new]) * find.units)
        return self.find_in(episodes, new[likeness.argmin()])

    def _play(self, find: _Find, shifts: np.ndarray, rng: np.random.Generator) -> Episodes:
        model, chains = self._model, find.with_shifts(shifts)
        move = Move(chains, 0.0, sum(model.policy.form.channel), may_crash=True)
        waves = waves_for(model, np.arange(len(chains)), chains.seeds, rng)
        self.played.append(paid_for(model, [model._require_runner().explore(move, waves)]))
        return self.played[-1]
