"""Importance resampling: several candidates at each step, of which one is kept."""

from typing import Any, NamedTuple

import numpy as np
import torch as th

from algorithms.proposals.controls.candidates import Candidates
from algorithms.proposals.controls.controller_model import DrawInputs, FrozenModel
from algorithms.proposals.networks import FrozenMember, log_sum_exp
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.tilt import TiltSampler
from algorithms.run.episodes import Drawn, Episodes, MemberDraw
from rare_gym.nominal.base import choose

CANDIDATES = 32  # at each step; half as many fatten the weights' tail, and four times as many gain nothing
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

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            draws, offer, chances = self._chances(states, log_probs, rng)
            kept = np.arange(len(states)), choose(chances, rng)
            return Drawn(draws[:, *kept].T, offer.log_offered[kept] + np.log(CANDIDATES * chances[kept]))

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        """For episodes that came from elsewhere: each draw is weighed among fresh candidates."""
        at_once = max(1, CANDIDATES_AT_ONCE // CANDIDATES)
        parts = []
        for first in range(0, episodes.n_steps, at_once):
            rows = slice(first, first + at_once)
            given = episodes.states[rows], episodes.nominal_log_probs[rows]
            _, offer, chances = self._chances(*given, rng, episodes.draws[rows])
            parts.append(offer.log_offered[:, 0] + np.log(CANDIDATES * chances[:, 0]))
        return np.concatenate(parts)

    def _chances(
        self, states: np.ndarray, log_probs: np.ndarray, rng: np.random.Generator, first: np.ndarray | None = None
    ) -> tuple[np.ndarray, Offer, np.ndarray]:
        """Candidates, and the chance of each to be kept: (states, candidates)."""
        features = self.proposal.standardize(states)
        draws, offer = self.offer(features, log_probs, CANDIDATES, rng, first)
        # Keeping a candidate in proportion to p / g gives the nominal, and so its share bounds the weight.
        logits = np.array([offer.log_merits(self._preferences(features)), -offer.log_offered], dtype=np.float64)
        if not np.isfinite(logits).all():
            logits = np.nan_to_num(logits, posinf=0.0, neginf=0.0)
        chances = np.exp(np.maximum(logits - logits.max(axis=2, keepdims=True), -600))
        wanted, nominal = chances / chances.sum(axis=2, keepdims=True)
        return draws, offer, wanted + self._form.nominal_share * (nominal - wanted)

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
