"""The nominal, with the same shift of its normals at every step."""

import numpy as np

from algorithms.proposals.sampler import Sampler, nominal_draws
from algorithms.run.episodes import Drawn, Episodes, MemberDraw
from rare_gym.nominal import Layout


class ShiftSampler(Sampler):
    def __init__(self, layout: Layout, shift: np.ndarray) -> None:
        self._layout = layout
        self.shift = shift.astype(np.float64)

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            draws = nominal_draws(self._layout, len(slots), log_probs, rng)
            draws[:, : len(self.shift)] += self.shift
            return Drawn.plainly(draws)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        return episodes.draws[:, : len(self.shift)] @ self.shift - self.shift @ self.shift / 2
