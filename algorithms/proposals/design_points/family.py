"""The design points' shares of a batch, and their fit to the failures that they explain."""

from typing import Any

import numpy as np

from algorithms.estimation.weights import levelled_weights
from algorithms.proposals.design_points.sampler import ShiftSampler
from algorithms.proposals.mixture import Component, Mixture, Role
from algorithms.proposals.plan import WeighedBatch
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.specialist import Specialist
from algorithms.training.optimiser import Lesson
from algorithms.training.orders import Stage
from algorithms.training.settings import is_wide

MAX_SEARCHES = 10
ALIKE = 0.8  # the cosine between two points of one way to fail
ESSENTIAL = 1.0  # deviations of a coordinate, for it to tell one point from another
LEAST_REACH = 0.4  # of each such shift, for a find to be of that point
TRIAL_SHARE, TRIAL_EPISODES = 0.12, 250  # of a new point, until it has moved to where its failures are likeliest
LEAST_SHARE, MAX_TOTAL = 0.01, 0.5
MEMORY = 0.8  # of the sums that set the shares, for each batch
LEAST_EXPLAINED = 0.05  # of a failure, for a point to be fitted to it
N_KEPT = 800  # failures, over all points
LEVELLED_SHARE, LEVELLED_SIZE = 0.5, 12.0  # that weights are capped to; more would hold a point back where it was
INERTIA = 4.0  # effective failures that a point's present place counts for
NOISE_LEVEL = 2.0  # squared standard errors; a smaller shift is dropped


class DesignPointFamily(Specialist):
    """A point has a shift for each held normal, and then one for each normal of a step."""

    name = "design_points"

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        self._form = form = policy.form
        self._n_held = form.held_form.layout.n_normals

    @classmethod
    def suits(cls, policy: Any) -> bool:
        form = policy.form
        return form.specialist and form.held_form is not None and is_wide(form.held_form.layout.n_normals)

    @property
    def points(self) -> np.ndarray:
        return self.fitted.get("points", np.empty((0, self._n_held + self._form.layout.n_normals)))

    @property
    def n_searches(self) -> int:
        return int(self.fitted.get("n_searches", 0))

    def is_new(self, shifts: np.ndarray) -> bool:
        """Whether there is room for a find with these shifts, and it lacks something that each point needs."""
        essential = np.abs(self._in_deviations()) > ESSENTIAL
        differs = (essential & (self.points * shifts <= LEAST_REACH * self.points**2)).any(axis=1)
        return self.n_searches < MAX_SEARCHES and bool(differs[essential.any(axis=1)].all())

    def _in_deviations(self) -> np.ndarray:
        return self.points * self.fitted.get("units", 1.0)

    def likeness(self, deviations: np.ndarray) -> np.ndarray:
        """Of each row, its largest cosine with any point."""
        known = self._in_deviations()
        lengths = np.linalg.norm(deviations, axis=1)[:, None] * np.linalg.norm(known, axis=1)
        return (deviations @ known.T / lengths.clip(min=1e-9)).max(axis=1, initial=-1.0)

    def add(self, shifts: np.ndarray, units: np.ndarray) -> bool:
        """What a search has ended at, unless it is known, or needs no shift. `units` turn shifts into deviations."""
        self.fitted["n_searches"] = np.array(self.n_searches + 1)
        deviations = shifts * units
        if np.abs(deviations).max() <= ESSENTIAL or self.likeness(deviations[None])[0] > ALIKE:
            return False
        for name, row in {"points": shifts, "units": units, "n_drawn": 0.0, "masses": 0.0}.items():
            self._append(name, np.array([row]))
        return True

    def _append(self, name: str, rows: np.ndarray) -> None:
        self.fitted[name] = np.concatenate([self.fitted.get(name, rows[:0]), rows])

    def samplers(self, policy: Any, stage: Stage) -> list[Sampler]:
        return [ShiftSampler(self._form.layout, point[self._n_held :]) for point in self.points]

    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        if not len(self.points):
            return mixture
        explained = self.fitted["masses"] / max(float(self.fitted.get("total", 0.0)), 1e-300)
        least = np.where(self.fitted["n_drawn"] < TRIAL_EPISODES, TRIAL_SHARE, LEAST_SHARE)
        shares = np.maximum(MAX_TOTAL * explained, least)
        shares *= min(1.0, MAX_TOTAL / shares.sum())
        total = mixture.shares[mixture.roles <= Role.LEARNED].sum()
        left = 1 - shares.sum()
        components = [
            one._replace(share=one.share * left) if one.role <= Role.LEARNED else one for one in mixture.components
        ]
        for sampler, share, point in zip(self.samplers(policy, stage), shares, self.points, strict=True):
            held = ShiftSampler(self._form.held_form.layout, point[: self._n_held])
            components.append(Component(sampler, total * share, Role.LEARNED, self.name, held))
        return mixture.with_components(components)

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> None:
        """A step of population Monte Carlo: each point moves to the weighted mean of the failures that it explains."""
        mixture, data = batch.mixture, batch.rollouts
        own = np.flatnonzero([one.family == self.name for one in mixture.components])[: len(self.points)]
        if not len(own):
            return
        failed = np.flatnonzero((data.scores > lesson.schedule.threshold) & np.isfinite(data.scores))
        shares = mixture.shares[own] / mixture.shares.sum()
        held = data.states[data.starts[failed], : self._n_held]
        of_steps = np.add.reduceat(data.draws[:, : self._form.layout.n_normals], data.starts)[failed]
        points = self.points[: len(own), : self._n_held]
        log_ratios = batch.log_ratios[own][:, failed].T + held @ points.T - (points**2).sum(axis=1) / 2
        log_weights = data.log_weights[failed]
        log_masses = np.log(shares) + log_ratios + 2 * log_weights[:, None]

        self.fitted["n_drawn"][: len(own)] += shares * len(data)
        self.fitted["masses"] *= MEMORY
        self.fitted["masses"][: len(own)] += np.exp(log_masses).sum(axis=0)
        self.fitted["total"] = np.array(MEMORY * self.fitted.get("total", 0.0) + np.exp(log_weights).sum())
        rows, owners = np.nonzero(log_masses > log_weights[:, None] + np.log(LEAST_EXPLAINED))
        kept = np.column_stack(
            [owners, log_masses[rows, owners], data.lengths[failed[rows]], held[rows], of_steps[rows]]
        )
        self._append("failures", kept)
        self.fitted["failures"] = self.fitted["failures"][-N_KEPT:]
        for index in np.unique(owners):
            self._move(index, self.fitted["failures"][self.fitted["failures"][:, 0] == index])

    def _move(self, index: int, failures: np.ndarray) -> None:
        if not len(failures):
            return
        weights = levelled_weights(failures[:, 1], LEVELLED_SHARE, LEVELLED_SIZE)
        size = 1 / (weights @ weights)
        length, *sums = weights @ failures[:, 2:]
        units = np.where(np.arange(len(sums)) < self._n_held, 1.0, np.sqrt(length))
        mean = (size * np.array(sums) / units + INERTIA * self.points[index] * units) / (size + INERTIA)
        noise = NOISE_LEVEL * size / (size + INERTIA) ** 2
        self.fitted["points"][index] = mean * (mean**2 > noise) / units
        self.fitted["units"][index] = units
