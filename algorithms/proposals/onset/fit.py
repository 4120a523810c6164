"""Fits the burst and the onsets' chances to the stretches, by expectation maximisation."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch as th

from algorithms.estimation.weights import log_sum
from algorithms.proposals.onset.stretches import Stretches
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.tilt import Proposal
from algorithms.run.episodes import STEP_COLUMN, evenly_picked
from algorithms.training.optimiser import Update

STEPS_JUDGED = 80_000  # in one fit; of more, a sample is taken
N_SPANS = 8  # of the mission, each with its own chance of the onset; the first step has one too
EVEN_SHARE, EVEN_STRETCHES = 0.2, 60.0  # of the chances; and the stretches that even ones count for besides
EARLY_PART, EARLY_GAIN = 0.25, 0.05  # a window is too short if that part of it has this share of the log-ratio


class Posterior(NamedTuple):
    """Of the onsets. Each array has an entry for each step of `stretches`."""

    stretches: Stretches
    log_ratios: np.ndarray  # the burst's
    onsets: np.ndarray  # the chance that the step was its stretch's onset, times that stretch's weight
    weights: np.ndarray  # the same for any step up to it, with more for a stretch that is drawn too seldom

    @classmethod
    def of(cls, stretches: Stretches, burst: Sampler, chances: np.ndarray, update: Update) -> "Posterior":
        shares = stretches.masses / stretches.masses.sum()
        if stretches.n_steps > STEPS_JUDGED:
            n_picked = max(1, round(STEPS_JUDGED / stretches.lengths.mean()))
            picked, counts = np.unique(evenly_picked(shares, n_picked, update.rng), return_counts=True)
            stretches, shares = stretches.take(picked), counts / n_picked
        given: Any = stretches
        log_ratios = burst.log_ratios(given, update.rng)
        log_chances = np.log(chances[stretches.states[:, STEP_COLUMN].astype(np.intp).clip(max=len(chances) - 1)])
        onsets, totals = [], []
        for own, priors in zip(
            *(np.split(one, stretches.starts[1:]) for one in (log_ratios, log_chances)), strict=True
        ):
            terms = priors + own[::-1].cumsum()[::-1]
            totals.append(log_sum(terms))
            onsets.append(np.exp(terms - totals[-1]))
        emphasis = update.emphasis(stretches.initial_log_weights - np.array(totals))
        begun = np.concatenate([one.cumsum() for one in onsets])
        of_steps = (np.repeat(one, stretches.lengths) for one in (shares, shares * emphasis))
        return cls(stretches, log_ratios, np.concatenate(onsets) * next(of_steps), begun * next(of_steps))

    def rows(self, n_steps: int, n_rows: int, rng: np.random.Generator) -> np.ndarray:
        """For each gradient step, steps of bursts: (n_steps, 1, n_rows)."""
        return rng.permutation(evenly_picked(self.weights, n_steps * n_rows, rng)).reshape(n_steps, 1, n_rows)

    def chances(self, horizon: int, n_effective: float) -> np.ndarray:
        """Of each step to be the onset."""
        edges = np.unique(np.append(1, np.linspace(0, horizon, N_SPANS + 1).round())).astype(np.intp)
        masses = np.histogram(self.stretches.states[:, STEP_COLUMN].clip(max=horizon - 1), edges, weights=self.onsets)[
            0
        ]
        even = EVEN_SHARE + (1 - EVEN_SHARE) * EVEN_STRETCHES / (EVEN_STRETCHES + n_effective)
        return even / horizon + (1 - even) * np.repeat(masses / masses.sum() / np.diff(edges), np.diff(edges))

    def begins_before(self, window: int) -> bool:
        """Whether the bursts are under way as a window of that many steps opens."""
        stretches = self.stretches
        to_go = np.repeat(stretches.last_steps, stretches.lengths) - stretches.states[:, STEP_COLUMN]
        gains = self.weights * self.log_ratios
        return bool(gains[to_go >= (1 - EARLY_PART) * window].sum() > EARLY_GAIN * abs(gains.sum()))


def tilt_losses(update: Update, actor: Proposal, stretches: Stretches, rows: np.ndarray) -> Iterable[th.Tensor]:
    steps = update.buffer.steps(rows, stretches)
    for index in range(len(rows)):
        features, draws, nominal_log_probs = steps.at(index)
        outputs = actor.forward(features)
        log_ratios = actor.tilt.log_ratio(outputs, draws, nominal_log_probs)
        yield actor.tilt.roughness(outputs) / update.elite_size - log_ratios.mean()
