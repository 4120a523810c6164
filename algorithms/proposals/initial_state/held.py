"""The tilt of values that are drawn once and held, while others are drawn at every step."""

import copy
from collections.abc import Iterable

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.initial_state.relevance import chances_of_mattering
from algorithms.proposals.initial_state.states import N_ROWS, InitialStates, small_network
from algorithms.proposals.tilt import Proposal, Tilt, TiltForm, TiltSampler, spread_components
from algorithms.training.feature_selection import RELEVANCE_STEP
from algorithms.training.optimiser import Update
from algorithms.training.settings import is_wide
from algorithms.training.standardizer import Standardizer

HELD_STEPS = 40  # after each batch; a tilt has more to learn than a preference


class HeldProposal(nn.Module):
    """Draws the held values before the first step's others. Those proposals then see them as part of the state."""

    def __init__(self, sampler: Proposal, standardizer: Standardizer) -> None:
        super().__init__()
        self.sampler = sampler
        self.standardizer = standardizer

    def frozen(self, uniform_rate: float = 0.0) -> TiltSampler:
        return TiltSampler(self.sampler, 0, self.standardizer.frozen(), uniform_rate)


class HeldNetwork(HeldProposal):
    def __init__(self, form: TiltForm, n_inputs: int, seed: int) -> None:
        generator = th.Generator().manual_seed(seed)
        actor = Proposal(small_network(n_inputs, form.n_outputs, generator), Tilt(form, 1, generator))
        spread_components(actor, generator)
        super().__init__(copy.deepcopy(actor).requires_grad_(False), Standardizer(n_inputs, True))
        self.actor = actor
        self.optimizer = th.optim.Adam(actor.parameters(), fused=True)


def fit_held(
    update: Update, held: HeldNetwork, initial: InitialStates, elite: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Returns the log-ratios of the elites' held values, after the fit."""
    buffer = update.buffer
    features = buffer.tensor(held.standardizer.frozen()(initial.states[elite]))[None]
    draws = buffer.tensor(initial.held[elite].T)[None]
    log_probs = buffer.tensor(update.policy.held_log_probs())[..., None]
    later_log_weights = (buffer.data.log_weights - buffer.data.initial_log_weights)[elite]
    relevance = _relevance(update, initial.held[elite], weights)

    def losses() -> Iterable[th.Tensor]:
        for rows in update.rng.choice(len(elite), (HELD_STEPS, 2 * N_ROWS), p=weights):
            outputs = held.actor.forward(features[..., rows])
            log_ratios = held.actor.tilt.log_ratio(
                outputs, _idle_redrawn(draws[..., rows], relevance, update), log_probs
            )
            emphasis = buffer.tensor(update.emphasis(later_log_weights[rows] - log_ratios.detach().cpu().numpy()))
            yield held.actor.tilt.roughness(outputs) / update.elite_size - (emphasis * log_ratios).sum()

    update.descend_apart(held.optimizer, held.actor, held.sampler, losses(), update.automatic_rate())
    return held.sampler.tilt.log_ratio(held.sampler.forward(features), draws, log_probs, mixed=True)[0].cpu().numpy()


def _relevance(update: Update, draws: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """Of each held normal, where there are many. The other proposals see one only as far as it matters."""
    n_normals = update.policy.form.held_form.layout.n_normals
    if not is_wide(n_normals):
        return None
    chances = chances_of_mattering(draws[:, :n_normals], weights)
    shown = update.policy.standardizer.relevance[:n_normals]
    shown += RELEVANCE_STEP * (th.from_numpy(chances).to(shown) - shown)
    return chances


def _idle_redrawn(draws: th.Tensor, relevance: np.ndarray | None, update: Update) -> th.Tensor:
    """Fresh normals in their place teach the tilt to leave them as they are."""
    if relevance is None:
        return draws
    idle = np.flatnonzero(update.rng.random(len(relevance)) > relevance)
    draws[0, idle] = update.buffer.tensor(update.rng.standard_normal((len(idle), draws.shape[-1])))
    return draws
