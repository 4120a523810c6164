"""A stage of the climb, in place of a batch."""

from typing import Any

import numpy as np

from algorithms.detours.playing import generator_for, paid_for, waves_for
from algorithms.proposals.mixture import Component, Mixture, Role
from algorithms.proposals.plan import BatchPlan, WeighedBatch
from algorithms.proposals.sampler import NominalSampler
from algorithms.run.episodes import Episodes
from algorithms.training.budget import Budget
from algorithms.training.chains import Chains, Move
from algorithms.training.climb import MOVES


def climb_a_stage(model: Any, budget: Budget) -> Episodes | None:
    climb = model.climb
    if climb.population is None or model.record.n_owed or not (model.record.batches and model.settings.climb):
        return None
    # A stage that is cut off comes again, with the same moves: a crash may go with a failure.
    climb.n_owed = climb.n_owed or model._next_batch(budget) // MOVES * MOVES
    if not climb.n_owed:
        return None
    rng = generator_for(model)
    played: list[Episodes] = []

    def play(chains: Chains, step_size: float) -> Episodes:
        move = Move(chains, step_size, sum(model.policy.form.channel))
        played.append(model._require_runner().play(move, waves_for(model, np.arange(len(chains)), chains.seeds, rng)))
        return played[-1]

    level = model.schedule.level
    model.stage = model._new_stage()
    model.plan = BatchPlan(model.policy.mixture(model.stage), climb.n_owed)
    finds = climb.stage(model.schedule, play, rng)
    episodes = paid_for(model, played)
    try:
        if finds is not None:
            model._learn_from(finds.episodes, _as_batch(model, *finds))
    finally:
        climb.follow(level, model.schedule, model.record)
    return episodes


def _as_batch(model: Any, episodes: Episodes, log_weights: np.ndarray) -> WeighedBatch:
    """A chain's episode has no weight for each step, so its own is spread evenly over them."""
    nominal = Component(NominalSampler(model.policy.form.layout), 1.0, Role.MAIN, "")
    batch = BatchPlan(Mixture(model.policy.form, [nominal] * model.policy.n_proposals), len(episodes))
    weighed = batch.weigh(episodes, model.rng)
    return weighed._replace(rollouts=weighed.rollouts.with_log_weights(log_weights))
