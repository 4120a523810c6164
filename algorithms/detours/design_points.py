"""Pares a defensive find down to a design point: the least shift of its draws with which it still fails."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from algorithms.detours.playing import generator_for, paid_for, waves_for
from algorithms.estimation.doubts import Doubt
from algorithms.proposals.plan import WeighedBatch
from algorithms.run.episodes import Episodes
from algorithms.training.budget import Budget
from algorithms.training.chains import Chains, Move

ROUNDS, CANDIDATES = 12, 16
SHRUNK = 0.7  # a changed shift is dropped, or shrunk to this, with equal chances
FIRST_RATE, MAX_RATE, STILL_FAILING = 0.3, 0.8, 0.3  # the rate of change is adapted to that share of the candidates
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
    played = []
    is_find = (episodes.scores > model.schedule.threshold) & weighed.rollouts.defensive_finds & ~episodes.undecided
    for index in np.flatnonzero(is_find):
        rng = generator_for(model)
        find = _Find(Chains.at(episodes.take(np.array([index])), np.zeros(1), rng), model.policy.form.held)
        cost = ROUNDS * CANDIDATES
        if not family.is_new(find.shifts) or cost * family.n_searches > MAX_COST * budget.expected_episodes():
            continue
        n_known = len(family.points)
        if can_search := budget.next_batch(cost) == cost:
            shifts, tried = _pared(model, find, rng)
            family.add(shifts, find.units)
            played.append(tried)
        if budget.progress() > LATE and (len(family.points) > n_known or not can_search):
            model.record.doubt(Doubt(FOUND_LATE, until_episodes=model.record.n_episodes / LATE))
    return played


class _Find:
    """:ivar shifts: its held normals, and then the mean over its steps of each other normal."""

    def __init__(self, chain: Chains, held: Any) -> None:
        self._chain = chain
        self._held = held.indices[: held.layout.n_normals]
        self._others = held.rest.indices[: held.rest.layout.n_normals]
        self.shifts = np.append(chain.normals[0, self._held], chain.normals[:, self._others].mean(axis=0)).astype(float)
        self.units = np.append(np.ones(len(self._held)), np.full(len(self._others), math.sqrt(chain.n_steps)))

    def with_shifts(self, shifts: np.ndarray) -> Chains:
        """A copy for each row, with all else as it was."""
        copies = self._chain.take(np.zeros(len(shifts), dtype=np.intp))
        normals = copies.normals.reshape(len(shifts), self._chain.n_steps, -1).copy()
        normals[..., np.append(self._held, self._others)] += (shifts - self.shifts)[:, None]
        return replace(copies, normals=normals.reshape(copies.normals.shape))


def _pared(model: Any, find: _Find, rng: np.random.Generator) -> tuple[np.ndarray, Episodes]:
    """By an evolution strategy. The search is no sample, so a crash in it is only a candidate that does not fail."""
    runner = model._require_runner()
    shifts, rate = find.shifts, FIRST_RATE
    played = []
    for _ in range(ROUNDS):
        uniforms = rng.random((CANDIDATES, len(shifts)))
        candidates = shifts * np.select([uniforms < rate / 2, uniforms < rate], [0.0, SHRUNK], 1.0)
        chains = find.with_shifts(candidates)
        move = Move(chains, 0.0, sum(model.policy.form.channel))
        waves = waves_for(model, np.arange(CANDIDATES), chains.seeds, rng)
        played.append(paid_for(model, [runner.play_on(runner.problem.env.simulator, move, waves)]))
        fails = (played[-1].scores > model.schedule.threshold) & ~played[-1].undecided
        if fails.any():
            shifts = candidates[fails][np.linalg.norm(candidates[fails] * find.units, axis=1).argmin()]
        rate = min(MAX_RATE, rate * math.exp(fails.mean() - STILL_FAILING))
    return shifts, Episodes.join(played)
