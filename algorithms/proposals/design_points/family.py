"""Which finds become design points, their shares of a batch, and which episodes each learns from."""

from typing import Any

import numpy as np
import torch as th

from algorithms.estimation.doubts import Doubt
from algorithms.estimation.record import Findings
from algorithms.proposals.design_points.point import Point
from algorithms.proposals.design_points.remainder import Remainder
from algorithms.proposals.interface import Family
from algorithms.proposals.mixture import Component, Mixture, Role
from algorithms.proposals.plan import WeighedBatch
from algorithms.proposals.tilt import TiltForm
from algorithms.training.buffers import Rollouts
from algorithms.training.optimiser import Lesson
from algorithms.training.orders import Stage
from algorithms.training.settings import is_wide

MAX_SEARCHES = 10
ALIKE = 0.8  # the cosine between two points of one way to fail
SAME = 0.9  # and between two that have learned their boundaries, and so have no idle shifts
FIND_MARGIN, PARED_MARGIN = -1.5, -3.0  # above these, a find is of a known point; a pared one only just fails
ESSENTIAL = 1.0  # deviations of a coordinate, for it to tell one point from another
LEAST_REACH = 0.4  # of each such shift, for a find to be of that point
TRIAL_SHARE = 0.15  # of a new point
TRIAL_EPISODES, LEARNING_EPISODES = 200, 500  # to show failures; and, if it has, to learn their boundary
LEAST_SHARE, MAX_TOTAL = 0.01, 0.6
LEAST_EXPLAINED = 0.2  # of an episode, for a point to learn from it
STEP = 0.3  # towards one batch's estimate of what no point explains
NO_DESIGN_POINTS = Doubt(
    "Many values are held for a whole episode, but this model has no design points. It can then miss a way to fail in "
    "a corner of those values, and the estimate may be far too low. Make a new model with specialist=True and "
    "tilt=True, which are the defaults.",
    of_proposal=False,
)


class DesignPointFamily(Family):
    """:ivar unexplained: the probability above `level` that is left to the other families."""

    name = "design_points"
    n_searches: th.Tensor
    unexplained: th.Tensor
    level: th.Tensor

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        self._layouts = policy.form.held_form.layout, policy.form.layout
        self.points: list[Point] = []
        self.remainder = Remainder()
        self.register_buffer("n_searches", th.tensor(0))
        self.register_buffer("unexplained", th.tensor(0.0, dtype=th.float64))
        self.register_buffer("level", th.tensor(-np.inf, dtype=th.float64))

    @classmethod
    def suits(cls, policy: Any) -> bool:
        return policy.form.specialist and _holds_many(policy.form)

    @classmethod
    def doubts_if_off(cls, lesson: Lesson) -> tuple[Doubt, ...]:
        form = lesson.policy.form
        return (NO_DESIGN_POINTS,) if not form.specialist and _holds_many(form) else ()

    def is_new(self, shifts: np.ndarray) -> bool:
        """Whether there is room for a find with these shifts, and it is of no point's way to fail."""

        def is_of(point: Point) -> bool:
            essential = np.abs(point.deviations) > ESSENTIAL
            reaches = point.shifts * shifts > LEAST_REACH * point.shifts**2
            return bool(essential.any() and reaches[essential].all()) or point.margin(shifts) > FIND_MARGIN

        return int(self.n_searches) < MAX_SEARCHES and not any(map(is_of, self.points))

    def likeness(self, deviations: np.ndarray) -> np.ndarray:
        """Of each row, its largest cosine with any point."""
        return _likeness(deviations, self.points)

    def add(self, point: Point) -> bool:
        """What a search has ended at, unless it is known, or needs no shift."""
        self.n_searches += 1
        is_known = any(known.margin(point.shifts) > PARED_MARGIN for known in self.points)
        if is_known or np.abs(point.deviations).max() <= ESSENTIAL or self.likeness(point.deviations[None])[0] > ALIKE:
            return False
        self.points.append(point)
        return True

    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        if not self.points:
            return mixture
        probabilities = np.array([point.probability for point in self.points])
        explained = probabilities / max(probabilities.sum() + float(self.unexplained), 1e-300)
        shares = np.maximum(MAX_TOTAL * explained, list(map(_least_share, self.points)))
        shares *= min(1.0, MAX_TOTAL / shares.sum())
        total = mixture.shares[mixture.roles <= Role.LEARNED].sum()
        left = 1 - shares.sum()
        components = [
            one._replace(share=one.share * left) if one.role <= Role.LEARNED else one for one in mixture.components
        ]
        for point, share in zip(self.points, shares, strict=True):
            held, of_steps = point.samplers(*self._layouts)
            components.append(Component(of_steps, total * share, Role.LEARNED, self.name, held))
        return mixture.with_components(components)

    def covered(self, data: Rollouts, level: float) -> np.ndarray:
        """Else the network would spread itself over these ways to fail too, and starve those that only it can learn."""
        elite = np.flatnonzero(data.scores > level)
        if not (len(elite) and (alone := [point for point in self.points if point.needs_no_help])):
            return elite[:0]
        elites = data.take(elite)
        return elite[np.any([point.covers(elites) for point in alone], axis=0)]

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> Findings | None:
        if lesson.record.n_batches == 1:  # they may have come through `set_parameters`
            self.points = [point.afresh() for point in self.points]
            self.remainder = Remainder().to(self.level.device)
        explained = batch.responsibilities[[one.family == self.name for one in batch.mixture.components]]
        findings = self._judge_remainder(lesson, batch, is_drawn=len(explained) > 0)
        weights = np.exp(batch.rollouts.log_weights)
        left = np.mean(weights * (1 - explained.sum(axis=0)).clip(min=0) * (batch.scores > lesson.schedule.level))
        self.unexplained += (STEP if lesson.schedule.level == self.level else 1.0) * (left - self.unexplained)
        self.level.fill_(lesson.schedule.level)
        failed = batch.scores > lesson.schedule.threshold
        for point, parts in zip(self.points, explained, strict=False):
            point.compare(batch.rollouts.take(np.flatnonzero(failed)), explained.sum(axis=0)[failed])
            if len(rows := np.flatnonzero(parts > LEAST_EXPLAINED)):
                terms = (weights * parts * failed)[rows] * len(rows) / len(weights)
                point.n_drawn += len(rows)
                point.take(batch.rollouts.take(rows), self._layouts[0].n_normals, failed[rows], terms)
                point.learn(lesson.rng)
        self.points = [point for index, point in enumerate(self.points) if not _repeats(point, self.points[:index])]
        return findings

    def _judge_remainder(self, lesson: Lesson, batch: WeighedBatch, is_drawn: bool) -> Findings | None:
        threshold, n_covering = lesson.schedule.threshold, sum(point.needs_no_help for point in self.points)
        if not n_covering or lesson.schedule.level < threshold:
            return None
        failed = batch.scores > threshold
        is_left = batch.rollouts.scores[failed] > threshold
        self.remainder.take(np.exp(batch.rollouts.log_weights[failed]), is_left, n_covering, is_drawn)
        return Findings((self.remainder.doubt(lesson.record.n_episodes),))

    def get_extra_state(self) -> list[dict[str, th.Tensor]]:
        return [{name: th.tensor(array) for name, array in point.to_arrays().items()} for point in self.points]

    def set_extra_state(self, state: Any) -> None:
        self.points = [Point.restored({name: part.cpu().numpy().copy() for name, part in one.items()}) for one in state]


def _likeness(deviations: np.ndarray, points: list[Point]) -> np.ndarray:
    known = np.reshape([point.deviations for point in points], (-1, deviations.shape[1]))
    lengths = np.linalg.norm(deviations, axis=1)[:, None] * np.linalg.norm(known, axis=1)
    return (deviations @ known.T / lengths.clip(min=1e-9)).max(axis=1, initial=-1.0)


def _repeats(point: Point, earlier: list[Point]) -> bool:
    return bool(_likeness(point.deviations[None], [one for one in earlier if one.boundary])[0] > SAME)


def _least_share(point: Point) -> float:
    is_on_trial = point.n_drawn < (TRIAL_EPISODES if point.boundary is None else LEARNING_EPISODES)
    return TRIAL_SHARE if is_on_trial else LEAST_SHARE


def _holds_many(form: TiltForm) -> bool:
    return form.held_form is not None and is_wide(form.held_form.layout.n_normals)
