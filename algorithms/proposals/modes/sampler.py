"""Draws along the modes' directions, and the density of that."""

import math
from typing import NamedTuple

import numpy as np
import torch as th

from algorithms.proposals.networks import Ensemble
from algorithms.proposals.sampler import Sampler, nominal_draws
from algorithms.proposals.tilt import LOG_EXCESS_RANGE, TiltForm
from algorithms.run.episodes import STEP_COLUMN, Drawn, Episodes, MemberDraw, mixed_over_episodes
from algorithms.training.standardizer import FrozenStandardizer
from rare_gym.nominal.base import choose

MEMORIES = (2.0, 8.0, 32.0)  # steps; two are needed to tell a place from a speed
N_TRAITS = 3
N_INPUTS = len(MEMORIES) + N_TRAITS + 3  # with the time, the score so far, and whether that is above the level
MAX_INPUT = 20.0  # a defensive component's states can be far outside all others
ROWS_AT_ONCE = 8192  # fits the cache


class ModeMap(NamedTuple):
    """All of the modes but their network."""

    shares: np.ndarray  # (modes,)
    directions: np.ndarray  # (modes, normals), of length 1, for draws divided by `scales`
    sizes: np.ndarray  # (modes,): the length of its failures' mean summed draw
    traits: np.ndarray  # (modes, N_TRAITS): what tells the network that modes differ
    readouts: np.ndarray  # (memories, modes, features + 1): estimate from a state the recent draws along a mode
    n_found: np.ndarray  # the modes after these are on trial
    scales: np.ndarray  # (normals,)
    score_column: np.ndarray  # of the states: the one that best tells the score so far
    level: np.ndarray
    length: np.ndarray  # of a typical episode
    n_episodes: np.ndarray  # that had been trained on when this was fitted

    def inputs(self, states: np.ndarray, features: np.ndarray, modes: np.ndarray | None = None) -> np.ndarray:
        """The network's: (inputs, n) for each state on its own mode, or else (inputs, modes, n)."""
        column = int(self.score_column)
        elapsed = np.minimum(states[:, STEP_COLUMN] / self.length, 4.0)
        common = np.array([4 * elapsed - 2, features[column], states[:, column] > self.level])
        readings = self.readouts[..., :-1] @ features + self.readouts[..., -1:]
        if modes is None:
            parts = [readings, self.traits.T[:, :, None], common[:, None]]
            parts = [np.broadcast_to(part, (len(part), *readings.shape[1:])) for part in parts]
        else:
            parts = [readings[:, modes, np.arange(len(modes))], self.traits[modes].T, common]
        return np.concatenate(parts, dtype=np.float32).clip(-MAX_INPUT, MAX_INPUT)


class ModeDensity(NamedTuple):
    """The Gaussian mixture along a mode: (components, ...)."""

    log_weights: th.Tensor
    means: th.Tensor
    scales: th.Tensor

    @classmethod
    def of(cls, outputs: th.Tensor, sizes: th.Tensor, form: TiltForm) -> "ModeDensity":
        logits, means, log_excess = outputs.unflatten(0, (3, -1))
        floor = form.min_scale**form.rank  # the network's directions share one floor; a mode has one direction
        return cls(
            logits.log_softmax(dim=0), sizes * means, floor + (1 - floor) * log_excess.clamp(*LOG_EXCESS_RANGE).exp()
        )

    def log_ratios(self, along: th.Tensor) -> th.Tensor:
        misfits = 0.5 * ((along - self.means) / self.scales).square() + self.scales.log()
        return (self.log_weights - misfits).logsumexp(dim=0) + 0.5 * along.square()


class ModeSampler(Sampler):
    """Choices stay nominal. A share of the steps are not shifted, which bounds a step's weight along the mode."""

    def __init__(self, form: TiltForm, mode_map: ModeMap, network: Ensemble, standardize: FrozenStandardizer) -> None:
        self._form = form
        self._map = mode_map
        self._network = network.frozen(0)
        self._standardize = standardize

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        mode_map = self._map
        n_normals = self._form.layout.n_normals
        followed = rng.choice(len(mode_map.shares), len(normals), p=mode_map.shares)

        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            modes = followed[slots]
            inputs = mode_map.inputs(states, self._standardize(states), modes)
            log_weights, means, scales = (part.numpy() for part in self._density(inputs, mode_map.sizes[modes]))
            picked = choose(np.exp(log_weights.T, dtype=np.float64), rng), np.arange(len(slots))
            draws = nominal_draws(self._form.layout, len(slots), log_probs, rng)
            noise = draws[:, :n_normals]
            directions = mode_map.directions[modes]
            shifts = means[picked] + (scales[picked] - 1) * (noise * directions).sum(axis=1)
            shifts *= rng.random(len(slots)) >= self._form.nominal_share
            draws[:, :n_normals] = (noise + shifts[:, None] * directions) * mode_map.scales
            return Drawn.plainly(draws)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        mode_map = self._map
        normals = episodes.draws[:, : self._form.layout.n_normals].astype(np.float64)
        scaled = normals / mode_map.scales
        along = mode_map.directions @ scaled.T
        at_once = max(1, ROWS_AT_ONCE // len(along))
        spans = (slice(first, first + at_once) for first in range(0, len(normals), at_once))
        on_modes = np.hstack([self._log_ratios_along(episodes.states[rows], along[:, rows]) for rows in spans])
        ratios = mixed_over_episodes(on_modes, mode_map.shares, episodes)
        return ratios + 0.5 * (normals**2 - scaled**2).sum(axis=1) - np.log(mode_map.scales).sum()

    def _log_ratios_along(self, states: np.ndarray, along: np.ndarray) -> np.ndarray:
        density = self._density(self._map.inputs(states, self._standardize(states)), self._map.sizes[:, None])
        ratios = density.log_ratios(th.from_numpy(along).float()).double()
        share = self._form.nominal_share
        return (th.logaddexp(ratios + math.log1p(-share), ratios.new_tensor(share).log())).numpy()

    def _density(self, inputs: np.ndarray, sizes: np.ndarray) -> ModeDensity:
        outputs = self._network(inputs.reshape(len(inputs), -1)).reshape(-1, *inputs.shape[1:])
        return ModeDensity.of(th.from_numpy(outputs), th.from_numpy(sizes).float(), self._form)
