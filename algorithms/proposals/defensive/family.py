"""Which defensive components a batch has, and their sizes.

They reach 4 or 5 deviations, or about 8 unlikely choices, whatever the episodes' length.
"""

import math
from dataclasses import replace
from typing import Any

from algorithms.estimation.doubts import Doubt
from algorithms.proposals.defensive.samplers import BURST_SCALE, BurstSampler, DriftSampler
from algorithms.proposals.design_points import DesignPointFamily
from algorithms.proposals.interface import Family
from algorithms.proposals.mixture import Component, Mixture, Role
from algorithms.proposals.sampler import NominalSampler, Sampler
from algorithms.training.optimiser import Lesson
from algorithms.training.orders import Stage, per_draw
from rare_gym.nominal import Layout

STALLED_SHARE = 0.5  # while the score gives nothing to climb, they are the only way forward
DRIFT_VARIANCE = 12.0  # that a drift adds to an episode's summed draws
CORNER_DRIFT = math.sqrt(BURST_SCALE**2 - 1)  # as far as a burst reaches
DRIFT_CHOICES = 8.0  # uniform choices an episode
MAX_DRIFT_RATE = 0.75  # so that a short episode keeps some nominal choices
BURSTS = 1.5  # an episode; more would blur what caused a failure
MAX_BURST_RATE = 0.5  # so that a short episode keeps some calm steps
NO_DEFENCE = Doubt(
    "The proposal was trained with scout_share=0, so no episode looked for ways to fail that the score hides. The "
    "estimate may be far too low, with nothing to show it. Make a new model with the default scout_share.",
    of_proposal=False,
)


class DefensiveFamily(Family):
    """It learns nothing. `defensive=True` adds the nominal itself, and `scout_share` the wide components."""

    name = "defensive"

    @classmethod
    def doubts_if_off(cls, lesson: Lesson) -> tuple[Doubt, ...]:
        return () if lesson.settings.scout_share else (NO_DEFENCE,)

    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        layout = mixture.form.layout
        held = mixture.form.held
        components = list(mixture.components)
        if stage.settings.defensive and policy.adapted:
            held_nominal = None if held is None else NominalSampler(held.layout)
            components.append(Component(NominalSampler(layout), 1.0, Role.DEFENSIVE, self.name, held_nominal))
        if not (stage.exploring and stage.settings.scout_share):
            return mixture.with_components(components)

        wide = wide_samplers(layout, stage.mean_length)
        of_held = [None] * len(wide) if held is None else wide_samplers(held.layout, 1.0)
        if held is not None and DesignPointFamily.suits(policy):
            of_held = [_in_corners(one) for one in of_held]
        share = max(stage.settings.scout_share, STALLED_SHARE if stage.stalled else 0.0)
        total = sum(one.share for one in components)
        components = [one._replace(share=(1 - share) * one.share / total) for one in components]
        for sampler, own_held in zip(wide, of_held, strict=True):
            components.append(Component(sampler, share / len(wide), Role.DEFENSIVE, self.name, own_held))
        return mixture.with_components(components)


def _in_corners(sampler: Any) -> Any:
    """Among many held normals no find has a weight that counts, so the drift may as well reach every corner."""
    return replace(sampler, drift=CORNER_DRIFT) if isinstance(sampler, DriftSampler) else sampler


def wide_samplers(layout: Layout, mean_length: float) -> list[Sampler]:
    n_normals, n_choices, _ = layout
    drift = math.sqrt(DRIFT_VARIANCE / (mean_length * math.sqrt(n_normals))) if n_normals else 0.0
    return [
        DriftSampler(layout, drift, per_draw(DRIFT_CHOICES, mean_length * n_choices, MAX_DRIFT_RATE)),
        BurstSampler(layout, per_draw(BURSTS, mean_length * (n_normals + n_choices), MAX_BURST_RATE)),
    ]
