"""One design point: the episodes that it has drawn, and what it has learned from them."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import special

from algorithms.estimation.weights import capped_weights
from algorithms.proposals.design_points.boundary import Boundary, cosines
from algorithms.proposals.design_points.sampler import Aim, AimedStart, AimedSteps, ShiftSampler
from algorithms.proposals.sampler import Sampler
from algorithms.run.episodes import STEP_COLUMN
from algorithms.training.buffers import Rollouts
from rare_gym.nominal import Layout

N_KEPT, N_JUDGED = 2_000, 500  # of the latest episodes: for the fit, and for how well it does
LEAST_OF_EACH = 6  # failures, and safe episodes, for a fit
REFIT_GROWTH = 1.15  # of its episodes
SOFTNESS = (0.3, 0.7, 1.4)  # the least, the first and the most; the root of a chance is like a softness of 1.4
FAILING, SOFTENING_EPISODES = 0.2, 80  # the share of failures that the softness is adapted to, and how slowly
N_FREE, MAX_MOVE = 8_192, 0.7  # draws on the model for its centre, and the deviations that this may move at a time
COVERED_MARGIN = -2.5  # in units of the softness; further out it draws too seldom
LEAST_EFFICIENCY, LEAST_JUDGED = 0.04, 150  # effective failures for an episode, if it is to need no help
LEAST_PART, MEMORY = 0.3, 0.9  # of what it covers, for the same; and of those sums, for each batch


class Outcomes(NamedTuple):
    """A row for each episode."""

    held: np.ndarray
    spectra: np.ndarray  # each normal's sum over the steps, by each cosine
    failed: np.ndarray
    terms: np.ndarray  # their mean is the probability that the point explains


@dataclass
class Point:
    """:ivar shifts: one for each held normal, and then one for each normal of a step.

    :ivar units: turn the shifts into deviations.
    :ivar horizon: the steps that may bear on its failures.
    :ivar covered: the weight of the recent failures that it covers, and `explained` the design points' part of that.
    """

    shifts: np.ndarray
    units: np.ndarray
    horizon: int
    softness: float = SOFTNESS[1]
    n_drawn: int = 0
    next_fit: float = 0
    covered: float = 0.0
    explained: float = 0.0
    outcomes: Outcomes | None = None
    boundary: Boundary | None = None

    @property
    def deviations(self) -> np.ndarray:
        return self.shifts * self.units

    @property
    def probability(self) -> float:
        return 0.0 if self.outcomes is None else float(self.outcomes.terms[-N_JUDGED:].mean())

    @property
    def needs_no_help(self) -> bool:
        """Even weights alone do not show that: they may be those of a small part that another family leaves to it."""
        if self.explained < LEAST_PART * self.covered:
            return False
        if self.outcomes is None or len(terms := self.outcomes.terms[-N_JUDGED:]) < LEAST_JUDGED or not terms.any():
            return False
        weights = capped_weights(np.log(terms[terms > 0]))
        return bool(1 / (weights @ weights) > LEAST_EFFICIENCY * len(terms))

    def samplers(self, held: Layout, of_step: Layout) -> tuple[Sampler, Sampler]:
        centre, shift = np.split(self.shifts, [held.n_normals])
        if self.boundary is None:
            return ShiftSampler(held, centre), ShiftSampler(of_step, shift)
        aim = Aim(self.boundary, self.horizon, self.softness)
        return AimedStart(held, aim, centre), AimedSteps(of_step, aim)

    def margin(self, shifts: np.ndarray) -> float:
        """Of an episode with these shifts."""
        if self.boundary is None:
            return -math.inf
        aim = Aim(self.boundary, self.horizon, self.softness)
        of_steps = aim.slopes.sum(axis=0) @ shifts[len(self.boundary.origin) :]
        return float(aim.first_margins(shifts) + of_steps)

    def covers(self, episodes: Rollouts) -> np.ndarray:
        if self.boundary is None or not len(episodes):
            return np.zeros(len(episodes), dtype=bool)
        aim = Aim(self.boundary, self.horizon, self.softness)
        gains = np.add.reduceat(aim.gains(episodes.states, episodes.draws), episodes.starts)
        return aim.first_margins(episodes.states[episodes.starts]) + gains > COVERED_MARGIN * self.softness

    def afresh(self) -> "Point":
        """For another run, in which other episodes may fail."""
        return Point(self.shifts, self.units, self.horizon, boundary=self.boundary)

    def compare(self, failures: Rollouts, parts: np.ndarray) -> None:
        """With the other families, from a batch's failures and the design points' part of each."""
        weights = np.exp(failures.log_weights) * self.covers(failures)
        self.covered = MEMORY * self.covered + float(weights.sum())
        self.explained = MEMORY * self.explained + float(weights @ parts)

    def take(self, episodes: Rollouts, n_held: int, failed: np.ndarray, terms: np.ndarray) -> None:
        waves = np.pad(cosines(self.horizon), ((0, 1), (0, 0)))
        steps = episodes.states[:, STEP_COLUMN].astype(np.intp).clip(max=self.horizon)
        normals = episodes.draws[:, : len(self.shifts) - n_held]
        spectra = np.stack([np.add.reduceat(wave[:, None] * normals, episodes.starts) for wave in waves[steps].T], 1)
        new = Outcomes(episodes.states[episodes.starts, :n_held], spectra.astype(np.float32), failed, terms)
        if self.outcomes is not None:
            new = Outcomes(*(np.concatenate(pair)[-N_KEPT:] for pair in zip(self.outcomes, new, strict=True)))
        self.outcomes = new
        if self.boundary is not None:  # a poor model that is taken softly leads back to the nominal
            surplus = (failed.sum() - FAILING * len(failed)) / FAILING / (SOFTENING_EPISODES + len(failed))
            self.softness = float(np.clip(self.softness * math.exp(min(surplus, 1.0) / 2), SOFTNESS[0], SOFTNESS[-1]))

    def learn(self, rng: np.random.Generator) -> None:
        if (seen := self.outcomes) is None or min(seen.failed.sum(), (~seen.failed).sum()) < LEAST_OF_EACH:
            return
        centre, shift = np.split(self.shifts, [seen.held.shape[1]])
        boundary = self.boundary or Boundary.through(centre, np.tile(shift, (self.horizon, 1)), rng)
        if self.n_drawn >= self.next_fit:
            boundary = boundary.fitted(seen.held, seen.spectra, seen.failed)
            self.next_fit = REFIT_GROWTH * self.n_drawn
        self.boundary = boundary
        self.shifts = self._mean_shifts(Aim(boundary, self.horizon, self.softness), centre, rng)

    def _mean_shifts(self, aim: Aim, centre: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Of the distribution that it aims at, by importance sampling on the model."""
        now = centre[aim.columns]
        candidates = now + rng.standard_normal((N_FREE, len(now)))
        weights = special.softmax(aim.log_merits(candidates, now))
        move = weights @ candidates - now
        held = np.zeros(len(centre))
        held[aim.columns] = now + move * MAX_MOVE / max(MAX_MOVE, float(np.linalg.norm(move)))
        return np.append(held, weights @ aim.pulls(aim.boundary.margins(candidates), 0) * aim.slopes[:-1].mean(axis=0))

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {one.name: np.asarray(getattr(self, one.name)) for one in fields(self)[:-2]}
        for part in (self.outcomes, self.boundary):
            arrays |= {} if part is None else part._asdict()
        return arrays

    @classmethod
    def restored(cls, arrays: dict[str, np.ndarray]) -> "Point":
        shifts, units, *numbers = (arrays[one.name] for one in fields(cls)[:-2])
        point = cls(shifts, units, *(one.item() for one in numbers))
        if Outcomes._fields[0] in arrays:
            point.outcomes = Outcomes(*(arrays[name] for name in Outcomes._fields))
        if Boundary._fields[0] in arrays:
            point.boundary = Boundary(*(arrays[name] for name in Boundary._fields))
        return point
