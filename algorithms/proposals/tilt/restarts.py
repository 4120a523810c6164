"""Moves a mixture's least useful component to where elites are drawn too seldom.

Gradients cannot do that: two components may share one way to fail for ever, while a third straddles two.
It serves where all draws are made at one state, so that the network's output bias is the whole proposal.
"""

import math

import torch as th

from algorithms.proposals.tilt.density import Tilt
from algorithms.training.optimiser import Update

SEAT_GAIN = 1.05  # on the second moment, for a component to be moved there; less may be the sample's noise


@th.no_grad()
def reseat_component(update: Update) -> None:
    actor = update.policy.actor
    tilt = actor.tilt
    form = tilt.form
    if not form.rank or form.n_components < 2:
        return
    rows = update.buffer.elite_rows(update.elites, 1, update.n_rows, update.rng)
    features, draws, log_probs = update.buffer.steps(rows).at(0)
    outputs = actor.forward(features[..., :1])
    log_weights = -tilt.log_ratio(outputs, draws, log_probs, mixed=True)
    heavy = (log_weights + update.buffer.tensor(update.rng.gumbel(size=log_weights.shape))).argmax(dim=1)
    seats = tilt.along(draws)[range(len(heavy)), :, heavy]
    trials = th.stack([_with_seat(tilt, outputs, component, seats) for component in range(form.n_components)])
    # Elites are drawn by weight, so the sum of their weights stands for the estimate's second moment.
    moments = th.stack([(-tilt.log_ratio(trial, draws, log_probs, mixed=True)).logsumexp(dim=1) for trial in trials])
    least, best = moments.min(dim=0)
    for member in th.nonzero(log_weights.logsumexp(dim=1) - least > math.log(SEAT_GAIN))[:, 0]:
        trial = trials[best[member], member, :, 0]
        changed = trial != outputs[member, :, 0]
        bias = actor.network.output_bias[member]
        bias += trial - outputs[member, :, 0]
        update.policy.sampler.network.output_bias[member, changed] = bias[changed]


def _with_seat(tilt: Tilt, outputs: th.Tensor, component: int, seats: th.Tensor) -> th.Tensor:
    """With that component as a unit normal about each member's seat, and of an average share."""
    form = tilt.form
    outputs = outputs.clone()
    parts = outputs[:, : form.n_normal_outputs, 0].unflatten(1, (form.n_components, -1))
    parts[:, component] = 0.0
    parts[:, component, 0] = -math.inf
    parts[:, component, 0] = parts[:, :, 0].logsumexp(dim=1) - math.log(form.n_components - 1)
    parts[:, component, 1 : 1 + form.rank] = seats
    form.edge_outputs(outputs)[:, component : component + 1] = 0.0
    return outputs
