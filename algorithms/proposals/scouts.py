"""Fixed, wide proposals that keep looking where the learned ones do not.

A failure mode that the score hides at low levels is never reached by climbing. If a scout meets it,
its episode gets a large weight, and so shows in both the training and the standard error.
"""

import math
from dataclasses import dataclass

import numpy as np

from algorithms.simulation.episodes import STEP_COLUMN, Episodes, running_sums
from rare_gym.nominal import ActionDistribution, Layout
from rare_gym.nominal.base import choose, chosen_log_probs

SHOCK_SCALE = 4.0


@dataclass(frozen=True)
class Scout:
    """With all three at zero it is the nominal. A scout has drift or shocks, never both."""

    drift: float = 0.0  # deviation of an offset added to the normals, drawn once an episode
    shock_rate: float = 0.0  # chance that a normal is SHOCK_SCALE times as wide
    scramble_rate: float = 0.0  # chance that a choice is uniform over its possible categories

    def draw(self, nominal: ActionDistribution, log_probs: np.ndarray, offsets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`offsets` holds each row's standard normal offset for the episode."""
        normals = rng.standard_normal(offsets.shape, dtype=np.float32)
        if self.drift:
            normals += self.drift * offsets
        if self.shock_rate:
            normals[rng.random(offsets.shape) < self.shock_rate] *= SHOCK_SCALE
        if not nominal.layout.n_choices:
            return normals
        probs = np.broadcast_to(self._choice_probs(log_probs), (len(offsets), *log_probs.shape[1:]))
        return np.hstack([normals, choose(probs, rng)], dtype=np.float32)

    def log_ratios(self, episodes: Episodes, layout: Layout) -> np.ndarray:
        """log q - log p of each step, given the episode's earlier steps."""
        ratios = np.zeros(len(episodes.draws))
        normals = episodes.draws[:, : layout.n_normals].astype(np.float64)
        if self.drift:
            # With the offset integrated out, the next draw is normal about the shrunk mean of the earlier ones.
            shrinkage = 1 / (episodes.states[:, STEP_COLUMN] + self.drift**-2)
            surprise = normals - (running_sums(normals, episodes.lengths) - normals) * shrinkage[:, None]
            ratios += 0.5 * ((normals**2).sum(axis=1) - (surprise**2).sum(axis=1) / (1 + shrinkage))
            ratios -= 0.5 * layout.n_normals * np.log1p(shrinkage)
        if self.shock_rate:
            wide = 0.5 * (1 - SHOCK_SCALE**-2) * normals**2
            ratios += (wide + np.log(self.shock_rate / SHOCK_SCALE + (1 - self.shock_rate) * np.exp(-wide))).sum(axis=1)
        if self.scramble_rate:
            log_probs = episodes.nominal_log_probs
            chosen = chosen_log_probs(log_probs, episodes.draws[:, layout.n_normals :])
            uniform = self.scramble_rate / np.isfinite(log_probs).sum(axis=-1)
            ratios += (np.log((1 - self.scramble_rate) * np.exp(chosen) + uniform) - chosen).sum(axis=1)
        return ratios

    def _choice_probs(self, log_probs: np.ndarray) -> np.ndarray:
        possible = np.isfinite(log_probs)
        uniform = possible / possible.sum(axis=-1, keepdims=True)
        return (1 - self.scramble_rate) * np.exp(log_probs) + self.scramble_rate * uniform


def scouts_for(layout: Layout, mean_length: float) -> list[Scout]:
    """One that pushes steadily and one that strikes about twice an episode, sized to reach 4 or 5 deviations."""
    n_normals, n_choices, _ = layout

    def rate(per_episode: float, n_coordinates: int, most: float) -> float:
        return min(most, per_episode / (mean_length * n_coordinates)) if n_coordinates else 0.0

    drift = math.sqrt(12 / (mean_length * math.sqrt(n_normals))) if n_normals else 0.0
    return [
        Scout(drift=drift, scramble_rate=rate(8, n_choices, 0.75)),
        Scout(shock_rate=rate(2, n_normals, 0.5), scramble_rate=rate(2, n_choices, 0.4)),
    ]
