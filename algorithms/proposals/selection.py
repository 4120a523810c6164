"""Tilts the control, and not only the noise that causes it. The draw that is wanted at a state s is

    t(z) = p(z)  sum over kinds j of  pi_j(s, z)  c_j(s)  (r(z | s) / p(z)) ** b_j(s)

with r the usual tilt, pi the controller's model, and c a preference for each kind of control. Where b is 0 the draw is
nominal within its kind, which is ideal if the control is all that matters. With b of 1 and equal c, it is the tilt's.

K candidates are drawn from g, which is r with a share of the nominal, and one is kept with a chance in proportion to
t / g. Its ratio to the nominal is g / p times K times that chance. That is exact for any K, pi, c and b, with the other
candidates as part of the draw; so another proposal's draw is weighed among K - 1 fresh ones.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.candidates import Candidates
from algorithms.proposals.controller_model import ControllerModel, DrawInputs, FrozenModel
from algorithms.proposals.kinds import OTHER, Kinds
from algorithms.proposals.networks import Ensemble, log_sum_exp
from algorithms.proposals.proposal import FrozenProposal
from algorithms.proposals.tilt import TiltForm
from algorithms.run.episodes import Drawn
from rare_gym.nominal.base import choose


class Field(NamedTuple):
    """Candidates, with the axes (..., states, candidates)."""

    log_offered: Any  # of the candidates' own distribution to the nominal
    log_tilted: Any  # of the tilt to the nominal
    log_kinds: Any  # the model's

    def log_merits(self, outputs: Any) -> Any:
        """log (t / g), for the preference network's (outputs, states), in NumPy or torch."""
        library = np if isinstance(outputs, np.ndarray) else th
        outputs = outputs[: 2 * len(self.log_kinds), :, None]
        exponents = 0.5 + 0.5 * library.tanh(outputs[1::2] / 2)  # a sigmoid
        return log_sum_exp(self.log_kinds + outputs[::2] + exponents * self.log_tilted) - self.log_offered


class Selector(nn.Module):
    """What is learned for a selection. The moving averages are what episodes are drawn with.

    The preference network gives log c and the logit of b for each kind in turn.
    """

    channel: th.Tensor  # so that saved parameters tell what they were made for

    def __init__(self, form: TiltForm, n_features: int, n_members: int, seed: int) -> None:
        super().__init__()
        tuning = form.tuning
        generator = th.Generator().manual_seed(seed)
        self.register_buffer("channel", th.tensor(form.channel))
        self.kinds = Kinds(form.channel.control_size, tuning)
        self.model = ControllerModel(n_features, form.layout, tuning, generator)
        sizes = [n_features, tuning.preference_width, tuning.preference_width, 2 * tuning.max_kinds]
        self.preferences = Ensemble(n_members, sizes, nn.SiLU, generator, zero=True)
        self.preferences.output_bias[:, 1::2] = tuning.first_exponent_logit
        self.preferences.output_bias[:, 2 * OTHER + 1] = -tuning.first_exponent_logit
        self.optimizer = th.optim.Adam(self.parameters(), fused=True)
        self.average_model = copy.deepcopy(self.model).requires_grad_(False)
        self.average_preferences = copy.deepcopy(self.preferences).requires_grad_(False)

    @property
    def active(self) -> bool:
        return len(self.kinds) > 1


class FrozenSelection:
    """One member as it is now, for drawing."""

    def __init__(self, proposal: FrozenProposal, selector: Selector, member: int, inputs: DrawInputs) -> None:
        self.proposal = proposal
        self._model = FrozenModel(selector.average_model, len(selector.kinds))
        self._preferences = selector.average_preferences.frozen(member)
        self._inputs = inputs
        self._form = proposal.sampler.form

    def draw(self, states: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator) -> Drawn:
        draws, field, chances = self._offer(states, log_probs, rng)
        kept = np.arange(len(states)), choose(chances, rng)
        return Drawn(draws[:, *kept].T, field.log_offered[kept] + np.log(chances.shape[1] * chances[kept]))

    def log_ratios(
        self, states: np.ndarray, log_probs: np.ndarray, draws: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """log q - log p of draws that came from elsewhere."""
        _, field, chances = self._offer(states, log_probs, rng, draws)
        return field.log_offered[:, 0] + np.log(chances.shape[1] * chances[:, 0])

    def _offer(
        self, states: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator, first: np.ndarray | None = None
    ) -> tuple[np.ndarray, Field, np.ndarray]:
        """Candidates, and the chance of each to be kept."""
        features = self.proposal.standardize(states)
        draws, field = self.field(features, log_probs, self._form.tuning.candidates, rng, first)
        # Keeping a candidate in proportion to p / g gives the nominal, and so its share bounds the weight.
        logits = np.array([field.log_merits(self._preferences(features)), -field.log_offered], dtype=np.float64)
        if not np.isfinite(logits).all():
            logits = np.nan_to_num(logits, posinf=0.0, neginf=0.0)
        chances = np.exp(np.maximum(logits - logits.max(axis=2, keepdims=True), -600))
        preferred, nominal = chances / chances.sum(axis=2, keepdims=True)
        return draws, field, preferred + self._form.nominal_share * (nominal - preferred)

    def field(
        self,
        features: np.ndarray,
        log_probs: np.ndarray,
        n_each: int,
        rng: np.random.Generator,
        first: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Field]:
        """Fresh candidates, but for a given first one."""
        candidates = Candidates(self.proposal.sampler, self.proposal.outputs(features), log_probs)
        draws = candidates.draw(n_each, rng)
        if first is not None:
            draws[..., 0] = first.T
        log_offered, log_tilted = candidates.log_ratios(draws)
        return draws, Field(log_offered, log_tilted, self._model(features, self._inputs(draws)))
