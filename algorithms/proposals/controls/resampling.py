"""Importance resampling: several candidates at each step, of which one is kept."""

from typing import Any, NamedTuple

import numpy as np
import torch as th

from algorithms.proposals.controls.candidates import Candidates
from algorithms.proposals.controls.controller_model import DrawInputs, FrozenModel
from algorithms.proposals.networks import FrozenMember, log_sum_exp
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.tilt import TiltSampler
from algorithms.run.episodes import Drawn, Episodes, MemberDraw, mixed_over_episodes
from rare_gym.nominal.base import choose

CANDIDATES = 32  # at each step; half as many fatten the weights' tail, and four times as many gain nothing
TEMPERS = (1.0, 1.4, 0.7)  # bolder and milder copies draw what the preferences misjudge
TEMPER_SHARES = (0.6, 0.25, 0.15)  # more for the copies costs effective episodes
CANDIDATES_AT_ONCE = 8192  # fits the cache


class Offer(NamedTuple):
    """Candidates, with the axes (..., states, candidates)."""

    log_offered: Any  # of the candidates' own distribution to the nominal
    log_tilted: Any  # of the tilt to the nominal
    log_classes: Any  # the model's

    def log_merits(self, outputs: Any) -> Any:
        """log (t / g), for the preference network's (outputs, states), in NumPy or torch."""
        library = np if isinstance(outputs, np.ndarray) else th
        outputs = outputs[: 2 * len(self.log_classes), :, None]
        exponents = 0.5 + 0.5 * library.tanh(outputs[1::2] / 2)  # a sigmoid
        return log_sum_exp(self.log_classes + outputs[::2] + exponents * self.log_tilted) - self.log_offered


class Resampler(Sampler):
    """One member as it is now."""

    resamples = True

    def __init__(
        self, proposal: TiltSampler, model: FrozenModel, preferences: FrozenMember, inputs: DrawInputs
    ) -> None:
        self.proposal = proposal
        self._model = model
        self._preferences = preferences
        self._inputs = inputs
        self._form = proposal.tilt.form
        self._tempers = np.array(TEMPERS)
        self._shares = np.array(TEMPER_SHARES)

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        n_slots = len(normals)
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
        """For episodes that came from elsewhere: each draw is weighed among fresh candidates."""
        at_once = max(1, CANDIDATES_AT_ONCE // CANDIDATES)
        parts = [np.empty((len(self._tempers), 0))]
        for first in range(0, episodes.n_steps, at_once):
            rows = slice(first, first + at_once)
            _, offer, chances = self._chances(
                episodes.states[rows], episodes.nominal_log_probs[rows], rng, episodes.draws[rows]
            )
            parts.append(offer.log_offered[:, 0] + np.log(chances.shape[2] * chances[..., 0]))
        return mixed_over_episodes(np.hstack(parts), self._shares, episodes)

    def _step(
        self, states: np.ndarray, log_probs: np.ndarray, followed: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A draw for each state in the temper that it follows, and its log-ratio in every temper."""
        draws, offer, chances = self._chances(states, log_probs, rng)
        rows = np.arange(len(states))
        kept = rows, choose(chances[followed, rows], rng)
        return draws[:, *kept].T, offer.log_offered[kept] + np.log(chances.shape[2] * chances[:, *kept])

    def _chances(
        self, states: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator, first: np.ndarray | None = None
    ) -> tuple[np.ndarray, Offer, np.ndarray]:
        """Candidates, and the chance of each to be kept: (tempers, states, candidates)."""
        features = self.proposal.standardize(states)
        draws, offer = self.offer(features, log_probs, CANDIDATES, rng, first)
        # Keeping a candidate in proportion to p / g gives the nominal, and so its share bounds the weight.
        log_wanted = offer.log_merits(self._preferences(features)) + offer.log_offered
        logits = np.append(self._tempers, 0.0)[:, None, None] * log_wanted - offer.log_offered
        if not np.isfinite(logits).all():
            logits = np.nan_to_num(logits, posinf=0.0, neginf=0.0)
        chances = np.exp(np.maximum(logits - logits.max(axis=2, keepdims=True), -600))
        chances /= chances.sum(axis=2, keepdims=True)
        return draws, offer, chances[:-1] + self._form.nominal_share * (chances[-1] - chances[:-1])

    def offer(
        self,
        features: np.ndarray,
        log_probs: np.ndarray,
        n_each: int,
        rng: np.random.Generator,
        first: np.ndarray | None = None,
    ) -> tuple[np.ndarray, Offer]:
        """Fresh candidates, but for a given first one."""
        candidates = Candidates(self.proposal.tilt, self.proposal.outputs(features), log_probs)
        draws = candidates.draw(n_each, rng)
        if first is not None:
            draws[..., 0] = first.T
        log_offered, log_tilted = candidates.log_ratios(draws)
        return draws, Offer(log_offered, log_tilted, self._model(features, self._inputs(draws)))
