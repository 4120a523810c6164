"""Keeps one of K candidates for each step's normals z, with the chance softmax(lambda(s) . f(s, z)).

f is the model's change of state, and lambda a network. The candidates are a randomly shifted lattice, so the density
is exact for any model.
"""

import copy
import math

import numpy as np
import torch as th
from scipy import special
from torch import nn

from algorithms.proposals.lattice import shifted_lattice
from algorithms.proposals.networks import Ensemble
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.tilt import TiltForm
from algorithms.run.episodes import STEP_COLUMN, Drawn, Episodes, MemberDraw
from algorithms.surrogates.dynamics import Dynamics
from algorithms.training.standardizer import FrozenStandardizer
from rare_gym.envs.noise import seeded_uniforms
from rare_gym.nominal.base import choose

N_CANDIDATES = 17  # a prime, so that every coordinate takes each seventeenth of its range once
WIDTH = 32  # a wider network learns the elites by heart
ROWS_AT_ONCE = 256  # fits the cache
MAX_FEATURE = 10.0  # the networks have seldom seen a larger one
END_GAIN = 0.5  # which gives the distances from the ends about the other features' size


def lattice(uniforms: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(n, normals) to (n, candidates, normals), with those given first. Each step has another g."""
    strides = 1 + np.floor((N_CANDIDATES - 1) * seeded_uniforms(states[:, STEP_COLUMN], uniforms.shape[1]))
    return shifted_lattice(uniforms, strides, N_CANDIDATES)


def candidates_around(draws: np.ndarray, states: np.ndarray) -> th.Tensor:
    return _normals_of(lattice(special.ndtr(draws.astype(np.float64)), states))


def _normals_of(uniforms: np.ndarray) -> th.Tensor:
    """For the model's eyes alone: they reach only 5.4 deviations, but take a tenth of SciPy's time."""
    return th.from_numpy(2 * uniforms - 1).float().clamp_(-1 + 2.0**-24, 1 - 2.0**-24).erfinv_().mul_(math.sqrt(2))


def features_of(states: np.ndarray, standardize: FrozenStandardizer) -> th.Tensor:
    return th.from_numpy(standardize(states).T.clip(-MAX_FEATURE, MAX_FEATURE))


def first_twisted_step(form: TiltForm) -> int:
    """Held values may set the start, which the first state then does not show."""
    return int(form.n_held_inputs > 0)


class Twist(nn.Module):
    """The model, and the network of lambda.

    :ivar gains: on the model's outputs. They give unit size to what the draws do, and less where it is in doubt.
    :ivar ends: the mean and the spread of the elites' last features. Lambda also sees how far a state is from them,
        since it changes fastest just short of the level and of the time limit.
    """

    gains: th.Tensor
    ends: th.Tensor

    def __init__(self, n_states: int, n_normals: int, n_changes: int, generator: th.Generator) -> None:
        super().__init__()
        self.dynamics = Dynamics(n_states, n_normals, n_changes, generator)
        self.slopes = Ensemble(1, [2 * n_states, WIDTH, WIDTH, n_changes], nn.SiLU, generator, zero=True)
        self.register_buffer("gains", th.zeros(n_changes))
        self.register_buffer("ends", th.stack([th.zeros(n_states), th.ones(n_states)]))

    @th.no_grad()
    def effects(self, features: th.Tensor, candidates: th.Tensor) -> th.Tensor:
        """f, less its mean over the candidates: (n, candidates, changes)."""
        pairs = zip(features.split(ROWS_AT_ONCE), candidates.split(ROWS_AT_ONCE), strict=True)
        changes = th.cat([self.dynamics(*pair) for pair in pairs])
        return changes - changes.mean(dim=1, keepdim=True)

    def log_chances(self, features: th.Tensor, effects: th.Tensor) -> th.Tensor:
        from_ends = END_GAIN * ((features - self.ends[0]) / self.ends[1]).asinh()
        slopes = self.slopes.forward(th.cat([features, from_ends], dim=1).T[None])[0].T * self.gains
        return (effects * slopes[:, None]).sum(dim=-1).log_softmax(dim=-1)


class TwistSampler(Sampler):
    def __init__(self, twist: Twist, standardize: FrozenStandardizer, form: TiltForm) -> None:
        self._twist = copy.deepcopy(twist).cpu()
        self._standardize = standardize
        self._form = form

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            uniforms = lattice(rng.random((len(slots), self._form.layout.n_normals)), states)
            kept = choose(self._chances(states, _normals_of(uniforms)), rng)
            return Drawn.plainly(special.ndtri(uniforms[np.arange(len(slots)), kept]).astype(np.float32))

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        parts = []
        for rows in np.array_split(np.arange(episodes.n_steps), -(-episodes.n_steps // (8 * ROWS_AT_ONCE))):
            states = episodes.states[rows]
            parts.append(self._chances(states, candidates_around(episodes.draws[rows], states))[:, 0])
        return np.log(N_CANDIDATES * np.concatenate(parts).clip(min=1e-300))

    @th.no_grad()
    def _chances(self, states: np.ndarray, candidates: th.Tensor) -> np.ndarray:
        features = features_of(states, self._standardize)
        learned = self._twist.log_chances(features, self._twist.effects(features, candidates)).double().exp().numpy()
        share = np.where(states[:, [STEP_COLUMN]] < first_twisted_step(self._form), 1.0, self._form.nominal_share)
        return (1 - share) * learned + share / N_CANDIDATES
