"""The nominal, widened by a drift or by bursts."""

import math
from dataclasses import dataclass

import numpy as np

from algorithms.proposals.sampler import Sampler, nominal_draws
from algorithms.run.episodes import STEP_COLUMN, Drawn, Episodes, MemberDraw, running_sums
from rare_gym.nominal import Layout
from rare_gym.nominal.base import chosen_log_probs

BURST_SCALE = 4.0  # puts rare single draws within reach
BURST_PERSISTENCE = 0.6  # the chance of a further step; a controller forgets all but disturbances in a row


@dataclass(frozen=True)
class DriftSampler(Sampler):
    """Leans one way, chosen at random, all episode long."""

    layout: Layout
    drift: float  # deviation of an offset added to the normals, drawn once an episode
    uniform_rate: float  # chance that a choice is uniform over its possible categories

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            draws = nominal_draws(self.layout, len(slots), log_probs, rng, self.uniform_rate)
            draws[:, : self.layout.n_normals] += self.drift * normals[slots]
            return Drawn.plainly(draws)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        ratios = np.zeros(episodes.n_steps)
        n_normals = self.layout.n_normals
        if n_normals:
            ratios += self._offset_log_ratios(episodes)
        if self.layout.n_choices:
            uniform = math.log(self.uniform_rate) + _uniform_log_ratios(episodes, n_normals)
            ratios += np.logaddexp(math.log1p(-self.uniform_rate), uniform).sum(axis=1)
        return ratios

    def _offset_log_ratios(self, episodes: Episodes) -> np.ndarray:
        """With the offset integrated out, the next draw is normal about the shrunk mean of the earlier ones."""
        normals = episodes.draws[:, : self.layout.n_normals].astype(np.float64)
        shrinkage = 1 / (episodes.states[:, STEP_COLUMN] + self.drift**-2)
        surprise = normals - (running_sums(normals, episodes.lengths) - normals) * shrinkage[:, None]
        ratios = 0.5 * ((normals**2).sum(axis=1) - (surprise**2).sum(axis=1) / (1 + shrinkage))
        return ratios - 0.5 * normals.shape[1] * np.log1p(shrinkage)


@dataclass(frozen=True)
class BurstSampler(Sampler):
    """Leaves the nominal alone but for short bursts, in which a normal is wider and a choice uniform.

    Each coordinate bursts on its own.
    """

    layout: Layout
    onset_rate: float

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        n_normals, n_choices, _ = self.layout
        bursting = np.zeros((len(normals), n_normals + n_choices), dtype=bool)

        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            chances = np.where(bursting[slots], BURST_PERSISTENCE, self.onset_rate)
            bursting[slots] = now = rng.random(chances.shape) < chances
            draws = nominal_draws(self.layout, len(slots), log_probs, rng, now[:, n_normals:, None])
            draws[:, :n_normals][now[:, :n_normals]] *= BURST_SCALE
            return Drawn.plainly(draws)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        """By the forward filter of the hidden calm-or-burst chain."""
        normals = episodes.draws[:, : self.layout.n_normals].astype(np.float64)
        in_burst = 0.5 * (1 - BURST_SCALE**-2) * normals**2 - math.log(BURST_SCALE)
        if self.layout.n_choices:
            in_burst = np.hstack([in_burst, _uniform_log_ratios(episodes, self.layout.n_normals)])
        in_burst = np.exp(in_burst.clip(max=700))
        longest_first = np.argsort(-episodes.lengths)
        starts = episodes.starts[longest_first]
        lengths = episodes.lengths[longest_first]
        belief = np.full((len(starts), in_burst.shape[1]), self.onset_rate)
        ratios = np.empty(in_burst.shape)
        for step in range(lengths[0]):
            rows = starts[lengths > step] + step
            explained = belief[: len(rows)] * in_burst[rows]
            ratios[rows] = ratio = 1 - belief[: len(rows)] + explained
            belief = self.onset_rate + (BURST_PERSISTENCE - self.onset_rate) * explained / ratio
        return np.log(ratios).sum(axis=1)


def _uniform_log_ratios(episodes: Episodes, n_normals: int) -> np.ndarray:
    """Of a uniform choice to the nominal's: (steps, choices)."""
    log_probs = episodes.nominal_log_probs
    return -np.log(np.isfinite(log_probs).sum(axis=-1)) - chosen_log_probs(log_probs, episodes.draws[:, n_normals:])
