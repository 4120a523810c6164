"""A proposal with one route for each way to fail. An episode follows one route from start to end.

A route pushes the normals along its own direction. How hard is said by one small network that all routes share, from
how far the state has gone that way; so a failure on any route teaches them all. Across its direction the normals
keep a mean of zero, and have one deviation each.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.defensive.samplers import Scout
from algorithms.proposals.networks import Ensemble
from algorithms.proposals.specialist import FrozenSpecialist, Specialist
from algorithms.proposals.tilt.density import MAX_LOG_SCALE, TiltForm
from algorithms.run.episodes import STEP_COLUMN, Drawn, Episodes, MemberDraw, mixed_over_episodes
from algorithms.training.standardizer import FrozenStandardizer
from rare_gym.nominal.base import choose

ROUTE_MEMORIES = (2.0, 8.0, 32.0)  # steps; two are needed to tell a place from a speed
ROUTE_WIDTH = 24  # the network has few inputs, and runs once for each route
ROUTE_COMPONENTS = 2  # with one, a fast channel among slow ones triples the error; a third gains little
FIRST_JOLT = 0.6  # the last component's mean at first, as a share of a route's whole push
FIRST_JOLT_LOGIT = -3.0  # which suits about one step of an episode
N_COMMON_INPUTS = 3
N_TRAITS = 3
MAX_INPUT = 20.0  # a scout's states can be far outside all others
ROWS_AT_ONCE = 8192  # fits the cache


class RouteMap(NamedTuple):
    """All of the routes but their network."""

    shares: np.ndarray  # (routes,)
    directions: np.ndarray  # (routes, normals), of length 1, for draws divided by `scales`
    sizes: np.ndarray  # (routes,): the length of its failures' mean push
    traits: np.ndarray  # (routes, N_TRAITS): what tells the network that routes differ
    gauges: np.ndarray  # (memories, routes, features + 1): read from a state how it has been pushed along a route
    n_found: np.ndarray  # the routes after these are on trial
    scales: np.ndarray  # (normals,)
    score_column: np.ndarray  # of the states: the one that best tells the score so far
    level: np.ndarray
    length: np.ndarray  # of a typical episode
    n_episodes: np.ndarray  # that the run had when this was fitted

    def inputs(self, states: np.ndarray, features: np.ndarray, routes: np.ndarray | None = None) -> np.ndarray:
        """The network's: (inputs, n) for each state on its own route, or else (inputs, routes, n)."""
        column = int(self.score_column)
        elapsed = np.minimum(states[:, STEP_COLUMN] / self.length, 4.0)
        common = np.array([4 * elapsed - 2, features[column], states[:, column] > self.level])
        readings = self.gauges[..., :-1] @ features + self.gauges[..., -1:]
        if routes is None:
            parts = [readings, self.traits.T[:, :, None], common[:, None]]
            parts = [np.broadcast_to(part, (len(part), *readings.shape[1:])) for part in parts]
        else:
            parts = [readings[:, routes, np.arange(len(routes))], self.traits[routes].T, common]
        return np.concatenate(parts, dtype=np.float32).clip(-MAX_INPUT, MAX_INPUT)


class Push(NamedTuple):
    """The Gaussian mixture along a route: (components, ...)."""

    log_weights: th.Tensor
    means: th.Tensor
    scales: th.Tensor

    @classmethod
    def of(cls, outputs: th.Tensor, sizes: th.Tensor, form: TiltForm) -> "Push":
        logits, means, log_excess = outputs.unflatten(0, (3, -1))
        floor = form.min_scale**form.rank  # the network's directions share one floor; a route has one direction
        limit = MAX_LOG_SCALE
        return cls(
            logits.log_softmax(dim=0), sizes * means, floor + (1 - floor) * log_excess.clamp(-4 * limit, limit).exp()
        )

    def log_ratios(self, along: th.Tensor) -> th.Tensor:
        misfits = 0.5 * ((along - self.means) / self.scales).square() + self.scales.log()
        return (self.log_weights - misfits).logsumexp(dim=0) + 0.5 * along.square()


class Routes(Specialist):
    def __init__(self, form: TiltForm, seed: int) -> None:
        super().__init__(form)
        sizes = [
            len(ROUTE_MEMORIES) + N_TRAITS + N_COMMON_INPUTS,
            ROUTE_WIDTH,
            ROUTE_WIDTH,
            3 * ROUTE_COMPONENTS,
        ]
        self.network = Ensemble(1, sizes, nn.SiLU, th.Generator().manual_seed(seed), zero=True)
        # One component starts as a rare, hard push, which a fast system needs at just one of its steps.
        logits, means, _ = self.network.output_bias[0].unflatten(0, (3, -1))
        logits.copy_(th.linspace(0, FIRST_JOLT_LOGIT, ROUTE_COMPONENTS))
        means.copy_(th.linspace(0, FIRST_JOLT, ROUTE_COMPONENTS))
        self.optimizer = th.optim.Adam(self.parameters(), fused=True)
        self.average = copy.deepcopy(self.network).requires_grad_(False)

    @property
    def map(self) -> RouteMap | None:
        return RouteMap(**self.fitted) if self.fitted else None

    def frozen(self, standardize: FrozenStandardizer, scramble_rate: float) -> list[FrozenSpecialist]:
        return [] if self.map is None else [FrozenRoutes(self.form, self.map, self.average, standardize)]


class FrozenRoutes:
    """Choices stay nominal. A share of the steps push nowhere, which bounds a step's weight along the route."""

    def __init__(self, form: TiltForm, route_map: RouteMap, network: Ensemble, standardize: FrozenStandardizer) -> None:
        self._form = form
        self._map = route_map
        self._network = network.frozen(0)
        self._standardize = standardize

    def begin(self, offsets: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        route_map = self._map
        n_normals = self._form.layout.n_normals
        followed = rng.choice(len(route_map.shares), len(offsets), p=route_map.shares)
        draw_nominal = Scout(self._form.layout).start(np.empty(0), rng)

        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            routes = followed[slots]
            inputs = route_map.inputs(states, self._standardize(states), routes)
            log_weights, means, scales = (part.numpy() for part in self._push(inputs, route_map.sizes[routes]))
            picked = choose(np.exp(log_weights.T, dtype=np.float64), rng), np.arange(len(slots))
            draws = draw_nominal(slots, log_probs)
            normals = draws[:, :n_normals]
            directions = route_map.directions[routes]
            shifts = means[picked] + (scales[picked] - 1) * (normals * directions).sum(axis=1)
            shifts *= rng.random(len(slots)) >= self._form.nominal_share
            draws[:, :n_normals] = (normals + shifts[:, None] * directions) * route_map.scales
            return Drawn.plainly(draws)

        return draw

    def log_ratios(self, episodes: Episodes) -> np.ndarray:
        route_map = self._map
        normals = episodes.draws[:, : self._form.layout.n_normals].astype(np.float64)
        scaled = normals / route_map.scales
        along = route_map.directions @ scaled.T
        at_once = max(1, ROWS_AT_ONCE // len(along))
        spans = (slice(first, first + at_once) for first in range(0, len(normals), at_once))
        on_routes = np.hstack([self._log_ratios_along(episodes.states[rows], along[:, rows]) for rows in spans])
        ratios = mixed_over_episodes(on_routes, route_map.shares, episodes)
        return ratios + 0.5 * (normals**2 - scaled**2).sum(axis=1) - np.log(route_map.scales).sum()

    def _log_ratios_along(self, states: np.ndarray, along: np.ndarray) -> np.ndarray:
        push = self._push(self._map.inputs(states, self._standardize(states)), self._map.sizes[:, None])
        ratios = push.log_ratios(th.from_numpy(along).float()).double()
        share = self._form.nominal_share
        return (th.logaddexp(ratios + math.log1p(-share), ratios.new_tensor(share).log())).numpy()

    def _push(self, inputs: np.ndarray, sizes: np.ndarray) -> Push:
        outputs = self._network(inputs.reshape(len(inputs), -1)).reshape(-1, *inputs.shape[1:])
        return Push.of(th.from_numpy(outputs), th.from_numpy(sizes).float(), self._form)
