"""Restarts a Gaussian mixture's least useful component where elites are drawn too seldom.

Gradients cannot do that: two components may share one way to fail for ever, while a third straddles two.
It serves where all draws are made at one state, so that the network's output bias is the whole proposal.
"""

import math

import torch as th

from algorithms.proposals.tilt.density import Tilt
from algorithms.training.optimiser import Update

RESTART_GAIN = 1.05  # on the second moment, for a component to be moved there; less may be the sample's noise


@th.no_grad()
def restart_component(update: Update) -> None:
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
    centres = tilt.along(draws)[range(len(heavy)), :, heavy]
    trials = th.stack([_restarted(tilt, outputs, component, centres) for component in range(form.n_components)])
    # Elites are drawn by weight, so the sum of their weights stands for the estimate's second moment.
    moments = th.stack([(-tilt.log_ratio(trial, draws, log_probs, mixed=True)).logsumexp(dim=1) for trial in trials])
    least, best = moments.min(dim=0)
    for member in th.nonzero(log_weights.logsumexp(dim=1) - least > math.log(RESTART_GAIN))[:, 0]:
        trial = trials[best[member], member, :, 0]
        changed = trial != outputs[member, :, 0]
        bias = actor.network.output_bias[member]
        bias += trial - outputs[member, :, 0]
        update.policy.sampler.network.output_bias[member, changed] = bias[changed]


def _restarted(tilt: Tilt, outputs: th.Tensor, component: int, centres: th.Tensor) -> th.Tensor:
    """With that component as a unit normal about each member's centre, and of an average share."""
    form = tilt.form
    outputs = outputs.clone()
    parts = outputs[:, : form.n_normal_outputs, 0].unflatten(1, (form.n_components, -1))
    parts[:, component] = 0.0
    parts[:, component, 0] = -math.inf
    parts[:, component, 0] = parts[:, :, 0].logsumexp(dim=1) - math.log(form.n_components - 1)
    parts[:, component, 1 : 1 + form.rank] = centres
    form.edge_outputs(outputs)[:, component : component + 1] = 0.0
    return outputs
