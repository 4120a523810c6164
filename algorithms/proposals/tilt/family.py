"""The tilt's place in the mixture. Its networks are the policy's own, since the method decides what they are."""

from typing import Any

import numpy as np
import torch as th

from algorithms.estimation.weights import capped_weights
from algorithms.proposals.interface import Family
from algorithms.proposals.mixture import Component, Mixture, Role
from algorithms.proposals.plan import WeighedBatch
from algorithms.proposals.sampler import NominalSampler, Sampler
from algorithms.proposals.tilt.proposal import TiltSampler
from algorithms.training.optimiser import Lesson, Update
from algorithms.training.orders import Stage


class TiltFamily(Family):
    name = "tilt"

    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        layout = mixture.form.layout
        samplers: list[Sampler] = [NominalSampler(layout)] * policy.n_proposals
        if policy.adapted:
            samplers = [*tilt_samplers(policy, stage.uniform_rate(layout))]
        shares = policy.shares.cpu().numpy() * policy.n_proposals  # a mean of 1, as `defensive=True` has
        own = [Component(sampler, share, Role.MAIN, self.name) for sampler, share in zip(samplers, shares, strict=True)]
        return mixture.with_components([*mixture.components, *own])

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> None:
        """Each proposal gets the floor, and the rest in proportion to the elite weight that it owns."""
        n_proposals = lesson.policy.n_proposals
        data = lesson.buffer.data
        elite = data.scores > lesson.schedule.level
        if n_proposals > 1 and lesson.has_level and elite.any():
            owned = np.bincount(data.owners[elite], capped_weights(data.log_weights[elite]), n_proposals)
            floor = lesson.settings.share_floor
            lesson.policy.shares.copy_(th.from_numpy(floor / n_proposals + (1 - floor) * owned))

    def fit(self, update: Update) -> None:
        policy = update.policy
        if not policy.adapted and (update.buffer.data.lengths == 1).all():
            for tilt in (policy.actor.tilt, policy.sampler.tilt):
                if tilt.narrow is not None:
                    tilt.narrow.fill_(True)
        update.fit_by_method(update)


def tilt_samplers(policy: Any, uniform_rate: float = 0.0) -> list[TiltSampler]:
    standardize = policy.standardizer.frozen()
    return [TiltSampler(policy.sampler, member, standardize, uniform_rate) for member in range(policy.n_proposals)]
