"""Turns of the loop whose episodes are paid for, but never count: a stage of the climb, and a look at luck."""

from itertools import pairwise
from typing import Any

import numpy as np

from algorithms.estimation.luck import owed_to_luck, rare_luck
from algorithms.proposals.mixture import Component, Mixture, Role
from algorithms.proposals.plan import BatchPlan, WeighedBatch
from algorithms.proposals.sampler import NominalSampler
from algorithms.run.episodes import Episodes, Wave
from algorithms.simulation.luck import LuckySimulator, draws_its_own_luck
from algorithms.training.budget import Budget
from algorithms.training.chains import Chains, Move
from algorithms.training.climb import MOVES, has_stalled
from rare_gym.serving.account import SITES_NAMED, name_of

LOOK_SHARE = 0.02  # of the budget
LOOK_SIZES = (48, 400)  # the least and the most episodes
LATEST_LOOK = 0.5  # of the budget, if the level has neither arrived nor stalled by then
LOOK_GROWTH = 10  # of the episodes between two looks
SCOUTING = 4  # episodes that find the lines which draw
N_REPLAYS = 12


def take_detour(model: Any, budget: Budget) -> Episodes | None:
    """The episodes that it took, if one is due."""
    if (episodes := _look_at_luck(model, budget) or _climb(model, budget)) is not None:
        model._current_progress_remaining = 1 - budget.progress()
    return episodes


def _climb(model: Any, budget: Budget) -> Episodes | None:
    climb = model.climb
    if climb.population is None or model.record.n_owed or not (model.record.batches and model.settings.climb):
        return None
    # A stage that is cut off comes again, with the same moves: a crash may go with a failure.
    climb.n_owed = climb.n_owed or budget.next_batch(model._batch_size()) // MOVES * MOVES
    if not climb.n_owed:
        return None
    rng = _generator(model)
    played: list[Episodes] = []

    def play(chains: Chains, step_size: float) -> Episodes:
        move = Move(chains, step_size, sum(model.policy.form.channel))
        played.append(model._require_runner().play(move, _waves(model, np.arange(len(chains)), chains.seeds, rng)))
        return played[-1]

    level = model.schedule.level
    model.stage = model._new_stage()
    model.plan = BatchPlan(model.policy.mixture(model.stage), climb.n_owed)
    finds = climb.stage(level, play, rng)
    episodes = _paid(model, played)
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


def _look_at_luck(model: Any, budget: Budget) -> Episodes | None:
    """Half of its episodes have nominal disturbances, for failures that need luck alone."""
    record, schedule = model.record, model.schedule
    runner = model._require_runner()
    if record.is_nominal.all() or record.n_owed or record.n_spent < record.next_look:
        return None
    size = int(np.clip(LOOK_SHARE * budget.expected_episodes(), *LOOK_SIZES))
    settled = schedule.level >= schedule.threshold or has_stalled(record, schedule) or budget.progress() > LATEST_LOOK
    simulator = runner.problem.env.simulator
    if not (settled and runner.rules.probe and draws_its_own_luck(simulator)):
        return None
    if budget.next_batch(size + N_REPLAYS) < size + N_REPLAYS:
        return None

    rng = _generator(model)
    mixture = model.policy.mixture(model._new_stage())._replace(starts=None)
    held = None if mixture.form.held is None else NominalSampler(mixture.form.held.layout)
    nominal = Component(NominalSampler(mixture.form.layout), mixture.shares.sum(), Role.DEFENSIVE, "", held)
    plan = BatchPlan(mixture.with_components([*mixture.components, nominal]), size)
    lucky = LuckySimulator(simulator, rng)
    with lucky.borrowed():
        episodes = runner.play_on(lucky, plan.mixture, _waves(model, plan.members(), None, rng, SCOUTING))
    of_luck = np.array([hand.log_weight for hand in lucky.hands])
    failed = (episodes.scores > schedule.threshold) & ~episodes.undecided  # so far out, a crash is no fault
    sites = [name_of(hand.farthest[1]) if hand.farthest[1] else "" for hand in lucky.hands]
    record.doubt(*rare_luck(plan.weigh(episodes, rng).rollouts.log_weights, of_luck, failed, sites))

    played = [episodes]
    near = np.flatnonzero((episodes.scores > schedule.level) & ~episodes.undecided & (of_luck > -1))[:N_REPLAYS]
    if len(near):
        chains = Chains.at(episodes.take(near), near, rng)
        move = Move(chains, 0.0, mixture.report_size)
        played.append(runner.play_on(simulator, move, _waves(model, np.arange(len(near)), None, rng)))
        lines = list(dict.fromkeys(name_of(site) for site, _ in lucky.counts.most_common(SITES_NAMED)))
        record.luck = owed_to_luck(played[-1].scores > schedule.level, lines)
    record.next_look = LOOK_GROWTH * record.n_spent
    return _paid(model, played)


def _waves(
    model: Any, members: np.ndarray, seeds: np.ndarray | None, rng: np.random.Generator, n_first: int = 0
) -> list[Wave]:
    """With fresh seeds where none are given, or the simulator cannot take them. `n_first` episodes go ahead."""
    simulator = model._require_runner().problem.env.simulator
    if seeds is None or not simulator.takes_any_seeds:
        sizes, fresh = model.reset_seeds.in_waves(model.arguments.seed, simulator, len(members), 1)
        seeds = fresh[:, 0]
    else:
        sizes = list(map(len, np.array_split(members, -(-len(members) // simulator.width))))
    edges = np.unique([0, n_first, *np.cumsum(sizes)]).tolist()
    return [
        Wave(
            model.episodes_started + first,
            seeds[first:end],
            np.random.SeedSequence(int(rng.integers(2**63))),
            members[first:end],
        )
        for first, end in pairwise(edges)
    ]


def _generator(model: Any) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(model.arguments.seed, spawn_key=(4, model.episodes_started)))


def _paid(model: Any, played: list[Episodes]) -> Episodes:
    episodes = Episodes.join(played)
    model.episodes_started += len(episodes)
    model.record.n_uncounted += len(episodes)
    model.record.n_uncounted_steps += episodes.n_steps
    return episodes
