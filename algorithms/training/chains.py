"""Markov chains on whole episodes above a level, as in subset simulation (Au and Beck, 2001).

An episode is its reset seed and a standard normal for each draw. A move is Crank and Nicolson's,

    z' = sqrt(1 - s^2) z + s e,

which leaves the nominal as it is. So it is accepted whenever the new episode is above the level too.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from algorithms.run.episodes import EDGE, STEP_COLUMN, Draw, Drawn, Episodes, Ragged, normal_scores
from rare_gym.nominal import ActionDistribution


@dataclass(frozen=True)
class Chains(Ragged):
    """Where each chain stands."""

    PER_STEP = ("normals",)
    normals: np.ndarray  # a choice has one too: its category is the one whose chances hold that quantile
    seeds: np.ndarray
    scores: np.ndarray
    founders: np.ndarray  # which of the climb's first episodes it comes from

    @classmethod
    def at(cls, episodes: Episodes, founders: np.ndarray, rng: np.random.Generator) -> "Chains":
        normals = normal_scores(episodes.draws, episodes.nominal_log_probs, rng)
        return cls(episodes.lengths, normals, episodes.seeds, episodes.scores, founders)

    def after(self, moved: "Chains", accepted: np.ndarray) -> "Chains":
        return Chains.join([self, moved]).take(np.arange(len(self)) + len(self) * accepted)


@dataclass(frozen=True)
class Move:
    """Stands where a mixture would: episode i of a wave is chain `members[i]`, moved. Past its end all is fresh."""

    chains: Chains
    step_size: float
    report_size: int
    may_crash: bool = False

    def start_choice(self, members: np.ndarray) -> Any:
        return None

    def start_wave(self, members: np.ndarray, rng: np.random.Generator) -> Draw:
        starts, lengths = self.chains.starts[members], self.chains.lengths[members]

        def draw(slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, reports: np.ndarray) -> Drawn:
            step = int(states[0, STEP_COLUMN])
            draws = rng.standard_normal((len(slots), self.chains.normals.shape[1]))
            known = step < lengths[slots]
            earlier = self.chains.normals[starts[slots[known]] + step]
            draws[known] = math.sqrt(1 - self.step_size**2) * earlier + self.step_size * draws[known]
            if n_choices := nominal.layout.n_choices:
                edges = np.exp(nominal.log_probs).cumsum(axis=-1)
                quantiles = special.ndtr(draws[:, -n_choices:, None]).clip(EDGE, 1 - EDGE)
                draws[:, -n_choices:] = (edges < quantiles * edges[..., -1:]).sum(axis=-1)
            return Drawn.plainly(draws.astype(np.float32))

        return draw
