"""Fits a selection: the controller's model to all recent steps, and the preferences to the elites."""

from collections.abc import Iterable

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.controls.classes import UNREPORTED
from algorithms.proposals.controls.resampling import Field, Selector
from algorithms.training.optimiser import Update

TRAINING_CANDIDATES = 8  # a fit gains more from further steps than from further candidates
MODEL_RATE = 1e-2  # every step teaches it, so it needs no caution
MODEL_ROWS = 1_024  # only the few near an edge have a gradient
MODEL_STEPS = 30  # after each batch; it then mistakes a few controls in a thousand
FIRST_MODEL_STEPS = 200  # from scratch
PREFERENCE_ROWS = 1_536  # a step tells little of a preference, so its gradient is noisy
STEPS_A_ROW = 16  # of the last batch; with fewer, both fits would see each step more than twice
MIN_SELECTION_ROWS = 256  # fewer would be no faster
PREFERENCE_STEPS = 30  # after each batch; twice as many gain a tenth


def fit_selection(update: Update, selector: Selector, scramble_rate: float) -> None:
    was_active = selector.active
    selector.kinds.discover(update.buffer.data.controls[-update.n_latest_steps :])
    if selector.active:
        rate = MODEL_RATE * update.decay()
        losses = _model_losses(update, selector, MODEL_STEPS if was_active else FIRST_MODEL_STEPS)
        update.descend_apart(selector.optimizer, selector.model, selector.average_model, losses, rate)
        losses = _preference_losses(update, selector, scramble_rate)
        rate = update.automatic_rate()
        update.descend_apart(selector.optimizer, selector.preferences, selector.average_preferences, losses, rate)


def _n_rows(update: Update, most: int) -> int:
    """Few steps need few rows, and a cheap problem should not wait for more."""
    return min(most, max(MIN_SELECTION_ROWS, update.n_latest_steps // STEPS_A_ROW))


def _model_losses(update: Update, selector: Selector, n_steps: int) -> Iterable[th.Tensor]:
    """Cross-entropy with the kinds of control that really followed."""
    buffer = update.buffer
    n_rows = _n_rows(update, MODEL_ROWS)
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
    buffer = update.buffer
    members = update.policy.frozen_selections(scramble_rate)
    n_rows = max(1, _n_rows(update, PREFERENCE_ROWS) // len(members))
    for rows in buffer.elite_rows(update.elites, PREFERENCE_STEPS, n_rows, update.rng):
        features = members[0].proposal.standardize(buffer.data.states[rows])
        outputs = selector.preferences.forward(buffer.tensor(features))
        losses = []
        for index, (member, own) in enumerate(zip(members, rows, strict=True)):
            given = features[index], buffer.data.nominal_log_probs[own], TRAINING_CANDIDATES
            _, field = member.field(*given, update.rng, buffer.data.draws[own])
            merits = Field(*map(buffer.tensor, field)).log_merits(outputs[index])
            losses.append(merits.logsumexp(dim=1) - merits[:, 0])
        yield th.cat(losses).mean()
