"""A look at the simulator's own luck, in place of a batch."""

from bisect import bisect
from itertools import groupby
from typing import Any

import numpy as np

from algorithms.detours.playing import generator_for, paid_for, waves_for
from algorithms.estimation.luck import SERVE_IT, SERVE_MORE, owed_to_luck, rare_luck
from algorithms.estimation.record import Record
from algorithms.proposals.mixture import Component, Mixture, Role
from algorithms.proposals.plan import BatchPlan
from algorithms.proposals.sampler import NominalSampler
from algorithms.run.episodes import Episodes, Wave
from algorithms.simulation.luck import Hand, Lucky, counts_of, draws_its_own_luck, is_served
from algorithms.simulation.simulators.base import Simulator
from algorithms.training.budget import Budget
from algorithms.training.chains import Chains, Move
from algorithms.training.climb import has_stalled
from rare_gym.serving.account import SITES_NAMED, UNSERVED, name_of

LOOK_SHARE = 0.02  # of the budget
LOOK_SIZES = (48, 400)  # the least and the most episodes
LATEST_LOOK = 0.5  # of the budget, if the level has neither arrived nor stalled by then
LOOK_GROWTH = 10  # of the episodes between two looks
SCOUTING = 4  # episodes that find the lines which draw
STAGES = (SCOUTING, 24, 96)  # in episodes
N_REPLAYS = 12


def look_at_luck(model: Any, budget: Budget) -> Episodes | None:
    """Half of its episodes have nominal disturbances, for failures that need luck alone."""
    record, schedule = model.record, model.schedule
    runner = model._require_runner()
    if record.is_nominal.all() or record.n_owed or record.n_spent < record.next_look:
        return None
    size = int(np.clip(min(LOOK_SHARE * budget.expected_episodes(), model._most_episodes()), *LOOK_SIZES))
    settled = schedule.level >= schedule.threshold or has_stalled(record, schedule) or budget.progress() > LATEST_LOOK
    simulator = runner.problem.env.simulator
    if not (settled and runner.rules.probe and _has_luck(simulator, record)):
        return None
    if budget.next_batch(size + N_REPLAYS) < size + N_REPLAYS:
        return None

    advice = SERVE_MORE if is_served(simulator) else SERVE_IT
    rng = generator_for(model)
    mixture = model.policy.mixture(model._new_stage())._replace(starts=None)
    held = None if mixture.form.held is None else NominalSampler(mixture.form.held.layout)
    nominal = Component(NominalSampler(mixture.form.layout), mixture.shares.sum(), Role.DEFENSIVE, "", held)
    plan = BatchPlan(mixture.with_components([*mixture.components, nominal]), size)
    episodes, hands = _with_luck(runner, plan.mixture, waves_for(model, plan.members(), None, rng, SCOUTING))
    of_luck = np.array([hand.log_weight for hand in hands])
    failed = (episodes.scores > schedule.threshold) & ~episodes.undecided  # so far out, a crash is no fault
    sites = [name_of(hand.farthest[1]) if hand.farthest[1] else "" for hand in hands]
    record.doubt(*rare_luck(plan.weigh(episodes, rng).rollouts.log_weights, of_luck, failed, sites, advice))

    played = [episodes]
    near = np.flatnonzero((episodes.scores > schedule.level) & ~episodes.undecided & (of_luck > -1))[:N_REPLAYS]
    if len(near):
        chains = Chains.at(episodes.take(near), near, rng)
        move = Move(chains, 0.0, mixture.report_size, may_crash=True)
        played.append(runner.explore(move, waves_for(model, np.arange(len(near)), None, rng)))
        lines = list(dict.fromkeys(name_of(site) for site, _ in counts_of(hands).most_common(SITES_NAMED)))
        record.luck = owed_to_luck(played[-1].scores > schedule.level, lines, advice)
    record.next_look = LOOK_GROWTH * record.n_spent
    return paid_for(model, played)


def _with_luck(runner: Any, mixture: Mixture, waves: list[Wave]) -> tuple[Episodes, list[Hand]]:
    """A line is widened from the stage after the one in which it first drew."""
    parts = []
    hands: list[Hand] = []
    for _, stage in groupby(waves, lambda wave: bisect(STAGES, wave.first_episode - waves[0].first_episode)):
        arrays = runner.explore(Lucky(mixture, hands), list(stage)).arrays()
        hands += list(arrays.pop("hands"))
        parts.append(Episodes(**arrays))
    return Episodes.join(parts), hands


def _has_luck(simulator: Simulator, record: Record) -> bool:
    if is_served(simulator):
        return any(note.startswith(UNSERVED) for note in record.notes)
    return draws_its_own_luck(simulator)
