"""Tells a start from its seed, so that candidates cost no reset.

Gymnasium seeds `np_random` with NumPy's default generator, whose first draws can be had without the simulator. Most
starts are a simple function of those. A wrong guess costs variance alone: the candidates are nominal all the same.
"""

from typing import Any

import numpy as np
import torch as th
from torch import nn

N_DRAWS = 16
N_FEATURES = 1 + 3 * N_DRAWS
MAX_OBSERVATION = 256  # numbers; more are a picture or a grid's cells, which no such fit foretells
LEAST_EPISODES = 2 * N_FEATURES
LEAST_EXPLAINED = 0.5  # of the variance, on average over the coordinates that vary


def features_of(seeds: np.ndarray) -> np.ndarray:
    """A row for each: a constant, the first draws as uniforms and their squares, and the same draws as normals."""
    uniforms, normals = np.empty((2, len(seeds), N_DRAWS))
    for seed, own_uniforms, own_normals in zip(seeds.tolist(), uniforms, normals, strict=True):
        rng = np.random.Generator(bits := np.random.PCG64(seed))
        rng.random(out=own_uniforms)
        bits.advance(-N_DRAWS)
        rng.standard_normal(out=own_normals)
    return np.hstack([np.ones((len(seeds), 1)), uniforms - 0.5, (uniforms - 0.5) ** 2, normals])


class Foresight(nn.Module):
    """A linear fit of the first observation."""

    coefficients: th.Tensor
    active: th.Tensor  # starts are chosen by it
    next_trial: th.Tensor  # in episodes

    def __init__(self, n_observed: int) -> None:
        super().__init__()
        self.register_buffer("coefficients", th.zeros(N_FEATURES, n_observed, dtype=th.float64))
        self.register_buffer("active", th.tensor(False))
        self.register_buffer("next_trial", th.tensor(0))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if f"{prefix}active" not in state_dict:  # format version 2 has none
            state_dict.update(Foresight(self.coefficients.shape[1]).state_dict(prefix=prefix))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @np.errstate(all="ignore")  # a reading at the largest float is not foretold
    def fit(self, seeds: np.ndarray, observations: np.ndarray) -> bool:
        """Whether it foretells them."""
        rows = np.unique(seeds, return_index=True)[1]  # a climb repeats its seeds
        rows = rows[np.isfinite(observations[rows]).all(axis=1)]
        if len(rows) < LEAST_EPISODES or not (varies := np.ptp(observations[rows], axis=0) > 0).any():
            return False
        features, observations = features_of(seeds[rows]), observations[rows]
        coefficients = np.linalg.lstsq(features, observations)[0]
        left = (observations - features @ coefficients)[:, varies].var(axis=0, ddof=N_FEATURES)
        if foretells := bool(np.mean(1 - left / observations[:, varies].var(axis=0, ddof=1)) >= LEAST_EXPLAINED):
            self.coefficients.copy_(th.from_numpy(coefficients))
        return foretells

    def frozen(self) -> "FrozenForesight":
        return FrozenForesight(self.coefficients.cpu().numpy().copy())


class FrozenForesight:
    def __init__(self, coefficients: np.ndarray) -> None:
        self._coefficients = coefficients

    def __call__(self, seeds: np.ndarray) -> np.ndarray:
        return features_of(seeds) @ self._coefficients
