"""The cross-entropy method: the paper's state-independent baseline."""

from typing import Any, ClassVar

import numpy as np

from algorithms.base import RareEventAlgorithm
from algorithms.settings import ADAPTIVE_OPTIONS, FULL_RANK, PAPER_ADAPTIVE

# No category that the nominal allows may become impossible, or the estimate would be biased.
MIN_CATEGORY_RATIO = 1e-3


class CEM(RareEventAlgorithm):
    """One distribution for every step, fitted to the elites in closed form. It has all else that PG-AIS has.

    The arguments are those of `algorithms.base.RareEventAlgorithm`.
    """

    accepted_options = (*ADAPTIVE_OPTIONS, "cap_weights")
    # Without hidden layers or weights, the network's bias is the whole tilt.
    default_options: ClassVar[dict[str, Any]] = {
        "policy_kwargs": {"net_arch": []},
        "n_components": 1,
        "rank": FULL_RANK,
        "standardize": False,
    }
    paper_options: ClassVar[dict[str, Any]] = PAPER_ADAPTIVE | {"cap_weights": False}

    def train(self) -> None:
        data, n_normals = self.rollout_buffer.data, self.identity.layout.n_normals
        for member, elites in enumerate(self.rollout_buffer.elites(self.schedule.levels, self.settings.cap_weights)):
            episode_weights = np.zeros(len(data), dtype=np.float32)
            episode_weights[elites.episodes] = elites.weights / (elites.weights @ data.lengths[elites.episodes])
            weights = np.repeat(episode_weights, data.lengths)
            tilt = [
                *self._fit_normals(data.draws[:, :n_normals], weights),
                *self._fit_choices(data.draws[:, n_normals:], data.nominal_log_probs, weights),
            ]
            self.policy.sampler.network.output_bias[member] = self.policy.tensor(np.concatenate(tilt))

    def _fit_normals(self, normals: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        if not normals.shape[1]:
            return []
        mean, floor = weights @ normals, self.settings.min_scale
        deviation = np.sqrt(np.maximum(weights @ normals**2 - mean**2, 0.0))
        return [np.zeros(1), mean, np.log(np.maximum(deviation - floor, 1e-3) / (1 - floor))]

    def _fit_choices(self, choices: np.ndarray, log_probs: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """The tilt that turns the nominal's frequencies into the elites'."""
        tilts = []
        for index, made in enumerate(choices.T.astype(np.intp)):
            expected = weights @ np.exp(log_probs[:, index].astype(np.float64))
            observed = np.bincount(made, weights, len(expected))
            ratios = np.divide(observed, expected, out=np.ones_like(expected), where=expected > 0)
            tilts.append(np.log(np.maximum(ratios, MIN_CATEGORY_RATIO)))
        return tilts
