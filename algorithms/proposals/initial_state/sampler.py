"""What is settled once, as an episode opens: its start, and any values that it holds while others keep changing.

Each has a small network of the first observation, which all the learned proposals share.
"""

import copy

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.networks import Ensemble
from algorithms.proposals.tilt.density import Tilt, TiltForm
from algorithms.proposals.tilt.proposal import FrozenProposal, Proposal, spread_components
from algorithms.run.episodes import N_EXTRA_COLUMNS
from algorithms.training.standardizer import Standardizer

OPENING_WIDTH = 32  # the networks see one state an episode
ROWS_AT_ONCE = 4096  # fits the cache


def _network(n_inputs: int, n_outputs: int, generator: th.Generator) -> Ensemble:
    return Ensemble(1, [n_inputs, OPENING_WIDTH, OPENING_WIDTH, n_outputs], nn.SiLU, generator, zero=True)


class StartPreference(nn.Module):
    """log h. It scales its own inputs, since starts lie much closer together than an episode's states.

    The k-th of K reset seeds is kept with a chance c in proportion to h, and its ratio to the nominal is K c.
    That is exact for any h and K, since the candidates are nominal and are part of the draw.
    """

    uniform_share: th.Tensor  # of the chances; 1 until it has been fitted to starts that differ

    def __init__(self, n_inputs: int, seed: int) -> None:
        super().__init__()
        self.standardizer = Standardizer(n_inputs, True)
        self.network = _network(n_inputs, 1, th.Generator().manual_seed(seed))
        self.optimizer = th.optim.Adam(self.parameters(), fused=True)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        self.register_buffer("uniform_share", th.tensor(1.0))

    @property
    def active(self) -> bool:
        return bool(self.uniform_share < 1)


class FrozenStarts:
    def __init__(self, preference: StartPreference, n_candidates: int) -> None:
        self.n_candidates = n_candidates
        self._network = preference.average.frozen(0)
        self._standardize = preference.standardizer.frozen()
        self._uniform_share = float(preference.uniform_share)

    def log_preferences(self, observations: np.ndarray) -> np.ndarray:
        states = np.hstack([observations, np.zeros((len(observations), N_EXTRA_COLUMNS))])
        parts = (states[first : first + ROWS_AT_ONCE] for first in range(0, len(states), ROWS_AT_ONCE))
        return np.concatenate([self._network(self._standardize(part))[0] for part in parts], dtype=np.float64)

    def chances(self, log_preferences: np.ndarray) -> np.ndarray:
        """Of each candidate to be kept: (episodes, candidates). One that is NaN is as good as the best."""
        with np.errstate(invalid="ignore"):
            gaps = log_preferences - np.fmax.reduce(log_preferences, axis=1, keepdims=True)
        chances = np.exp(np.nan_to_num(gaps))
        chances /= chances.sum(axis=1, keepdims=True)
        return chances + self._uniform_share * (1 / self.n_candidates - chances)


class HeldProposal(nn.Module):
    """Draws the held values before the first step's others. Those proposals then see them as part of the state."""

    def __init__(self, sampler: Proposal, standardizer: Standardizer) -> None:
        super().__init__()
        self.sampler = sampler
        self.standardizer = standardizer

    def frozen(self, scramble_rate: float = 0.0) -> FrozenProposal:
        return FrozenProposal(self.sampler, 0, self.standardizer.frozen(), scramble_rate)


class HeldNetwork(HeldProposal):
    def __init__(self, form: TiltForm, n_inputs: int, seed: int) -> None:
        generator = th.Generator().manual_seed(seed)
        actor = Proposal(_network(n_inputs, form.n_outputs, generator), Tilt(form, 1, generator))
        spread_components(actor, generator)
        super().__init__(copy.deepcopy(actor).requires_grad_(False), Standardizer(n_inputs, True))
        self.actor = actor
        self.optimizer = th.optim.Adam(actor.parameters(), fused=True)
