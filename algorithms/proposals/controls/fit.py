"""The losses: of the controller's model on all recent steps, and of the preferences on the elites."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.controls.classes import UNREPORTED, ControlClasses
from algorithms.proposals.controls.controller_model import ControllerModel, DrawInputs
from algorithms.proposals.controls.resampling import Offer, Resampler
from algorithms.proposals.networks import Ensemble
from algorithms.training.optimiser import Update

TRAINING_CANDIDATES = 8  # a fit gains more from further steps than from further candidates
MODEL_ROWS = 1_024  # only the few near an edge have a gradient
PREFERENCE_ROWS = 1_536  # a step tells little of a preference, so its gradient is noisy
STEPS_A_ROW = 16  # of the last batch; with fewer, both fits would see each step more than twice
MIN_ROWS = 256  # fewer would be no faster
PREFERENCE_STEPS = 30  # after each batch; twice as many gain a tenth


def _n_rows(update: Update, most: int) -> int:
    """Few steps need few rows, and a cheap problem should not wait for more."""
    return min(most, max(MIN_ROWS, update.n_latest_steps // STEPS_A_ROW))


def model_losses(
    update: Update, model: ControllerModel, known: ControlClasses, draw_inputs: DrawInputs, n_steps: int
) -> Iterable[th.Tensor]:
    """Cross-entropy with the classes of control that really followed."""
    buffer = update.buffer
    n_rows = _n_rows(update, MODEL_ROWS)
    # More are from the newer episodes, which are where the proposal goes now.
    rows = buffer.pos - 1 - (buffer.pos * update.rng.random((n_steps, n_rows)) ** 2).astype(np.intp)
    classes = known.of(buffer.data.controls[rows.ravel()]).reshape(rows.shape)
    steps = buffer.steps(rows)
    inputs = buffer.tensor(draw_inputs(np.moveaxis(buffer.data.draws[rows], -1, 0)))
    for index, labels in enumerate(buffer.to_torch(classes).long()):
        logits = model.forward(steps.features[index], inputs[:, index], len(known))
        yield nn.functional.cross_entropy(logits[None], labels[None], ignore_index=UNREPORTED, reduction="sum") / n_rows


def preference_rows(update: Update) -> np.ndarray:
    """Of the buffer's elites: (gradient steps, proposals, rows)."""
    n_rows = max(1, _n_rows(update, PREFERENCE_ROWS) // len(update.elites))
    return update.buffer.elite_rows(update.elites, PREFERENCE_STEPS, n_rows, update.rng)


def preference_losses(
    update: Update, preferences: Ensemble, members: list[Resampler], data: Any, all_rows: np.ndarray
) -> Iterable[th.Tensor]:
    """The draws at those rows of `data` are to be the ones kept, from among fresh candidates."""
    buffer = update.buffer
    for rows in all_rows:
        features = members[0].proposal.standardize(data.states[rows])
        outputs = preferences.forward(buffer.tensor(features))
        losses = []
        for index, (member, own) in enumerate(zip(members, rows, strict=True)):
            given = features[index], data.nominal_log_probs[own], TRAINING_CANDIDATES
            _, offer = member.offer(*given, update.rng, data.draws[own])
            merits = Offer(*map(buffer.tensor, offer)).log_merits(outputs[index])
            losses.append(merits.logsumexp(dim=1) - merits[:, 0])
        yield th.cat(losses).mean()
