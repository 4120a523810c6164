"""Fits a selection: the controller's model to all recent steps, and the preferences to the elites."""

from collections.abc import Iterable

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.controls.classes import UNREPORTED
from algorithms.proposals.controls.resampling import Field, Selector
from algorithms.training.optimiser import Update


def fit_selection(update: Update, selector: Selector, scramble_rate: float) -> None:
    was_active = selector.active
    selector.kinds.discover(update.buffer.data.controls[-update.n_latest_steps :])
    if selector.active:
        tuning = update.tuning
        rate = tuning.model_rate * update.decay()
        losses = _model_losses(update, selector, tuning.model_steps if was_active else tuning.first_model_steps)
        update.descend_apart(selector.optimizer, selector.model, selector.average_model, losses, rate)
        losses = _preference_losses(update, selector, scramble_rate)
        rate = update.automatic_rate()
        update.descend_apart(selector.optimizer, selector.preferences, selector.average_preferences, losses, rate)


def _n_rows(update: Update, most: int) -> int:
    """Few steps need few rows, and a cheap problem should not wait for more."""
    tuning = update.tuning
    return min(most, max(tuning.min_selection_rows, update.n_latest_steps // tuning.steps_a_row))


def _model_losses(update: Update, selector: Selector, n_steps: int) -> Iterable[th.Tensor]:
    """Cross-entropy with the kinds of control that really followed."""
    buffer = update.buffer
    n_rows = _n_rows(update, update.tuning.model_rows)
    # More are from the newer episodes, which are where the proposal goes now.
    rows = buffer.pos - 1 - (buffer.pos * update.rng.random((n_steps, n_rows)) ** 2).astype(np.intp)
    kinds = selector.kinds.of(buffer.data.controls[rows.ravel()]).reshape(rows.shape)
    steps = buffer.steps(rows)
    inputs = buffer.tensor(update.policy.draw_inputs(np.moveaxis(buffer.data.draws[rows], -1, 0)))
    for index, labels in enumerate(buffer.to_torch(kinds).long()):
        logits = selector.model.forward(steps.features[index], inputs[:, index], len(selector.kinds))
        yield nn.functional.cross_entropy(logits[None], labels[None], ignore_index=UNREPORTED, reduction="sum") / n_rows


def _preference_losses(update: Update, selector: Selector, scramble_rate: float) -> Iterable[th.Tensor]:
    """The elites' own draws are to be the ones kept, from among fresh candidates."""
    tuning = update.tuning
    buffer = update.buffer
    members = update.policy.frozen_selections(scramble_rate)
    n_rows = max(1, _n_rows(update, tuning.preference_rows) // len(members))
    for rows in buffer.elite_rows(update.elites, tuning.preference_steps, n_rows, update.rng):
        features = members[0].proposal.standardize(buffer.data.states[rows])
        outputs = selector.preferences.forward(buffer.tensor(features))
        losses = []
        for index, (member, own) in enumerate(zip(members, rows, strict=True)):
            given = features[index], buffer.data.nominal_log_probs[own], tuning.training_candidates
            _, field = member.field(*given, update.rng, buffer.data.draws[own])
            merits = Field(*map(buffer.tensor, field)).log_merits(outputs[index])
            losses.append(merits.logsumexp(dim=1) - merits[:, 0])
        yield th.cat(losses).mean()
