"""The methods as published: the options of `preset="paper"`, and the steps that only they lead to."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from torch import nn

from algorithms.training.buffers import ReplayBuffer, Rollouts, Steps
from algorithms.training.levels import LevelSchedule
from algorithms.training.optimiser import Update
from algorithms.training.settings import FULL_RANK
from rare_gym.nominal import ActionDistribution

PRETRAINING_STEPS = 1_000  # with the next, the paper's 100 epochs of 10,000 points
PRETRAINING_ROWS = 1_024  # the paper's minibatch
PRETRAINED_VALUE = 0.1  # the paper's
MAX_LOG_REPLAY_WEIGHT = 30.0  # keeps the squared loss finite in float32

_ADAPTIVE: dict[str, Any] = {
    "episodes_per_batch": 200,
    "replay_episodes": 1,  # the buffer always holds the whole last batch
    "share_floor": 1.0,
    "scout_share": 0.0,
    "nominal_share": 0.0,
    "min_scale": 0.0,
    "level_rule": "quantile",
    "elite_fraction": 0.1,
    "batch_weighting": "equal",
}
_NETWORKS = _ADAPTIVE | {
    "policy_kwargs": {"net_arch": [32, 32], "activation_fn": nn.ReLU},
    "learning_rate": 3e-4,
    "max_grad_norm": 1.0,
    "tilt": False,
    "tilt_controls": False,
    "specialist": False,
    "climb": False,
    "start_candidates": 1,
    "n_components": 1,
    "rank": FULL_RANK,
    "standardize": False,
    "pretrain": True,
}
CEM_OPTIONS = _ADAPTIVE | {"cap_weights": False}
PG_OPTIONS = _NETWORKS | {"batch_size": None, "gradient_steps": 80, "target_kl": 0.015, "tau": 1.0}
VB_OPTIONS = _NETWORKS | {
    "episodes_per_batch": 20,
    "buffer_size": 64_000,
    "replay_episodes": 64_000,
    "batch_size": 1_024,
    "gradient_steps": 20,
    "q_loss": "squared",
}

Losses = Callable[[Steps, th.Tensor, th.Tensor], th.Tensor]  # steps, log-ratios, weights -> each step's loss


def follow_quantile(schedule: LevelSchedule, batch: Rollouts) -> None:
    """For each proposal, the plain quantile of its own episodes in the last batch."""
    owners = batch.owners
    for member in range(len(schedule.levels)):
        own = batch.scores[owners == member] if (owners == member).any() else batch.scores
        quantile = np.quantile(own, 1 - schedule.elite_fraction, method="lower")
        schedule.levels[member] = min(schedule.threshold, quantile)
    schedule.add_rung(schedule.level, batch.scores, batch.log_weights)


def use_action_units(update: Update, nominal: ActionDistribution) -> None:
    """A free-standing network gives actions, where a tilt gives standard normals. Beside held values, both do."""
    policy = update.policy
    n_normals, n_choices, _ = policy.form.layout
    if policy.form.held_form is not None or not policy.form.rank == n_normals > 0:
        return
    centre = nominal.actions(np.array([[0.0] * n_normals + [0.0] * n_choices]))[0, :n_normals]
    shifted = nominal.actions(np.array([[1.0] * n_normals + [0.0] * n_choices]))[0, :n_normals]
    spread = np.abs(shifted - centre)
    units = th.from_numpy(np.array([centre, np.where(spread > 0, spread, 1.0)]))[..., None]
    for proposal in (policy.actor, policy.sampler):
        proposal.tilt.units.copy_(units)


def pretrain(update: Update) -> None:
    """On the first episodes, which the nominal has drawn: proposals towards the nominal, values to a constant."""
    n_proposals = update.settings.n_proposals
    shape = n_proposals, PRETRAINING_ROWS // n_proposals
    for _ in range(PRETRAINING_STEPS):
        steps = update.buffer.steps(update.rng.integers(update.buffer.pos, size=shape))
        update.descend(update.policy.pretraining_loss(steps, PRETRAINED_VALUE), tau=1.0)


def fit_whole_batch(update: Update, losses: Losses) -> None:
    """PG-AIS: repeated steps on the last batch, until the proposal has moved by `target_kl`."""
    buffer = update.buffer
    target_kl = update.settings.target_kl
    rows, present = buffer.latest_rows(update.settings.n_proposals, update.n_latest_steps)
    episodes = buffer.episodes_of(rows)
    elite = present & (buffer.data.scores[episodes] > update.levels[:, None])
    if not elite.any():
        return
    log_weights = np.where(elite, buffer.data.log_weights[episodes], -np.inf)
    relative = np.exp(log_weights - np.nan_to_num(log_weights.max(axis=1, keepdims=True), neginf=0.0))
    totals = np.maximum(relative.sum(axis=1, keepdims=True), 1.0)
    weights = buffer.tensor(relative * present.sum(axis=1, keepdims=True) / totals)  # of mean 1
    steps = buffer.steps(rows)
    shares = buffer.tensor(present / present.sum())
    before = None
    for _ in range(update.n_steps):
        log_ratios = update.policy.actor.log_ratio(*steps)
        before = log_ratios.detach() if before is None else before
        if target_kl and ((before - log_ratios.detach()) * shares).sum() > target_kl:
            break
        update.descend((losses(steps, log_ratios, weights) * shares).sum())


def fit_squared_error(update: Update, buffer: ReplayBuffer) -> None:
    """VB-AIS: uniform replay, reweighted to the nominal by the partial weights (equations 17, 29, 32 and 33)."""
    policy = update.policy
    rows = buffer.uniform_rows(update.settings.n_proposals, update.n_steps, update.n_rows, update.rng)
    batch = buffer.transitions(rows)
    at_end = buffer.tensor(np.where(batch.scores > update.levels[:, None], 0.0, -np.inf))
    cap = MAX_LOG_REPLAY_WEIGHT
    weights = buffer.tensor(np.exp(batch.partial_log_weights.clip(max=cap)))
    before_the_step = batch.partial_log_weights - buffer.data.step_log_weights[rows]
    state_weights = buffer.tensor(np.exp(before_the_step.clip(max=cap)))
    for index in range(update.n_steps):
        now = batch.now.at(index)
        following = batch.next.at(index)
        log_v = policy.target_log_v(following.features, following.nominal_log_probs)
        targets = th.where(batch.ended[index], at_end[index], log_v).exp()
        losses = weights[index] * (policy.log_q(now.features, now.draws).exp() - targets).square()
        if not policy.exact:
            losses = losses + state_weights[index] * policy.actor_losses(now.features, now.nominal_log_probs)
        update.descend(losses.mean())
