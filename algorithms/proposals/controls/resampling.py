"""Tilts the control, and not only the noise that causes it. The draw that is wanted at a state s is

    t(z) = p(z)  sum over kinds j of  pi_j(s, z)  c_j(s)  (r(z | s) / p(z)) ** b_j(s)

with r the usual tilt, pi the controller's model, and c a preference for each kind of control. Where b is 0 the draw is
nominal within its kind, which is ideal if the control is all that matters. With b of 1 and equal c, it is the tilt's.

K candidates are drawn from g, which is r with a share of the nominal, and one is kept with a chance in proportion to
t / g. Its ratio to the nominal is g / p times K times that chance. That is exact for any K, pi, c and b, with the other
candidates as part of the draw; so another proposal's draw is weighed among K - 1 fresh ones.

An episode follows one temper, in which t / p is raised to a power. All tempers are weighed on the same candidates.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.controls.candidates import Candidates
from algorithms.proposals.controls.classes import MAX_KINDS, OTHER, Kinds
from algorithms.proposals.controls.controller_model import ControllerModel, DrawInputs, FrozenModel
from algorithms.proposals.networks import Ensemble, log_sum_exp
from algorithms.proposals.tilt.density import TiltForm
from algorithms.proposals.tilt.proposal import FrozenProposal
from algorithms.run.episodes import Drawn, Episodes, MemberDraw, mixed_over_episodes
from rare_gym.nominal.base import choose

CANDIDATES = 32  # at each step; half as many fatten the weights' tail, and four times as many gain nothing
TEMPERS = (1.0, 1.4, 0.7)  # bolder and milder copies draw what the preferences misjudge
TEMPER_SHARES = (0.6, 0.25, 0.15)  # more for the copies costs effective episodes
FIRST_EXPONENT_LOGIT = -2.0  # a kind starts nearly nominal within; the other controls start nearly tilted
PREFERENCE_WIDTH = 64  # a narrower network loses a fifth of the effective episodes
CANDIDATES_AT_ONCE = 8192  # fits the cache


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
        generator = th.Generator().manual_seed(seed)
        self.register_buffer("channel", th.tensor(form.channel))
        self.kinds = Kinds(form.channel.control_size)
        self.model = ControllerModel(n_features, form.layout, generator)
        sizes = [n_features, PREFERENCE_WIDTH, PREFERENCE_WIDTH, 2 * MAX_KINDS]
        self.preferences = Ensemble(n_members, sizes, nn.SiLU, generator, zero=True)
        self.preferences.output_bias[:, 1::2] = FIRST_EXPONENT_LOGIT
        self.preferences.output_bias[:, 2 * OTHER + 1] = -FIRST_EXPONENT_LOGIT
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
        self._tempers = np.array(TEMPERS)
        self._shares = np.array(TEMPER_SHARES)

    def draw(self, states: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator) -> Drawn:
        """One step by itself, with the preferences as they were learned."""
        draws, log_ratios = self._step(states, log_probs, np.zeros(len(states), dtype=np.intp), rng)
        return Drawn(draws, log_ratios[0])

    def begin(self, offsets: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        n_slots = len(offsets)
        followed = rng.choice(len(self._tempers), n_slots, p=self._shares)
        beliefs = np.repeat(np.log(self._shares)[:, None], n_slots, axis=1)  # in each temper, given the steps so far

        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            draws, log_ratios = self._step(states, log_probs, followed[slots], rng)
            log_ratios += beliefs[:, slots]
            mixed = np.logaddexp.reduce(log_ratios)
            beliefs[:, slots] = log_ratios - mixed
            return Drawn(draws, mixed)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        """log q - log p of each step of episodes that came from elsewhere, given its episode's earlier steps."""
        at_once = max(1, CANDIDATES_AT_ONCE // CANDIDATES)
        parts = [np.empty((len(self._tempers), 0))]
        for first in range(0, episodes.n_steps, at_once):
            rows = slice(first, first + at_once)
            _, field, chances = self._offer(
                episodes.states[rows], episodes.nominal_log_probs[rows], rng, episodes.draws[rows]
            )
            parts.append(field.log_offered[:, 0] + np.log(chances.shape[2] * chances[..., 0]))
        return mixed_over_episodes(np.hstack(parts), self._shares, episodes)

    def _step(
        self, states: np.ndarray, log_probs: np.ndarray, followed: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A draw for each state in the temper that it follows, and its log-ratio in every temper."""
        draws, field, chances = self._offer(states, log_probs, rng)
        rows = np.arange(len(states))
        kept = rows, choose(chances[followed, rows], rng)
        return draws[:, *kept].T, field.log_offered[kept] + np.log(chances.shape[2] * chances[:, *kept])

    def _offer(
        self, states: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator, first: np.ndarray | None = None
    ) -> tuple[np.ndarray, Field, np.ndarray]:
        """Candidates, and the chance of each to be kept: (tempers, states, candidates)."""
        features = self.proposal.standardize(states)
        draws, field = self.field(features, log_probs, CANDIDATES, rng, first)
        # Keeping a candidate in proportion to p / g gives the nominal, and so its share bounds the weight.
        log_wanted = field.log_merits(self._preferences(features)) + field.log_offered
        logits = np.append(self._tempers, 0.0)[:, None, None] * log_wanted - field.log_offered
        if not np.isfinite(logits).all():
            logits = np.nan_to_num(logits, posinf=0.0, neginf=0.0)
        chances = np.exp(np.maximum(logits - logits.max(axis=2, keepdims=True), -600))
        chances /= chances.sum(axis=2, keepdims=True)
        return draws, field, chances[:-1] + self._form.nominal_share * (chances[-1] - chances[:-1])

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
