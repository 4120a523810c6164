"""Fits the routes: their directions by grouping the elites' pushes, and then the network that they share."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch as th

from algorithms.estimation.record import Record
from algorithms.proposals.modes.clusters import Clusters, covered, find_clusters, reach_of
from algorithms.proposals.modes.sampler import MAX_INPUT, ROUTE_MEMORIES, Push, RouteMap, Routes
from algorithms.proposals.modes.shrinkage import denoised
from algorithms.proposals.modes.summed_draws import Pushes, pushes_of, remembered, score_column
from algorithms.proposals.modes.trials import levers_of, trial_directions
from algorithms.run.episodes import STEP_COLUMN
from algorithms.training.buffers import Rollouts, training_weights
from algorithms.training.optimiser import Update
from rare_gym.nominal.base import choose

ROUTE_FLOOR = 0.3  # the share that they split equally
ROUTE_EPISODES = 4_000  # the latest above a level; a hundred a route fix its direction
ROUTE_TEACHERS = 1_000.0  # effective elites that need no help from the levels before
ROUTE_RATE = 1e-2  # the network is too small to memorise
ROUTE_ROWS = 1_024  # most steps hardly push, so a gradient is noisy
ROUTE_STEPS = 30  # after each batch, to keep up with the level
FIRST_ROUTE_STEPS = 100  # from scratch
REFIT_GROWTH = 1.1  # of the run between fits, once the level has arrived; fewer new episodes change little
GAUGE_ROWS = 8_192  # several for each column of the widest state
ROUTE_SCALES = (0.3, 3.0)  # so that a fit to few episodes cannot collapse or run away
ALONG_ROUTE_WEIGHT = 0.05  # of the nominal deviation, for a normal that is seen only along routes
TRIAL_SHARES = (0.2, 0.05)  # of the routes' episodes, while failures are few and after


class Grouping(NamedTuple):
    """Episodes, sorted into routes."""

    clusters: Clusters  # of their pushes, for draws divided by the scales
    pushes: Pushes
    reach: float
    memberships: np.ndarray
    weights: np.ndarray  # in finding the directions
    elite_weights: np.ndarray


def fit_routes(update: Update, routes: Routes, ladder: np.ndarray) -> None:
    """`ladder` holds the levels passed so far."""
    old = routes.map
    level = update.levels.max()
    if old is not None and _is_recent(old, level, update.record):
        return
    data, groups = _teachers(update.buffer.data, [level, *ladder[ladder < level][::-1]])
    if not groups:
        return
    scales = np.ones(routes.form.layout.n_normals) if old is None else old.scales
    known = np.empty((0, len(scales))) if old is None else (old.directions * old.sizes[:, None])[: old.n_found]
    column = score_column(data)
    grouping = _grouped(update, data, groups, known, scales, column)
    clusters, pushes, reach, memberships, weights, elite_weights = grouping
    followed = choose(memberships.T, update.rng)

    batch = update.buffer.data.last(len(update.record.batches[-1].scores))
    levers = _levers(update, batch, scales)
    trials = trial_directions(clusters.directions, levers, pushes.vectors, weights, update.rng)
    directions = np.vstack([clusters.directions, trials])
    failures_are_plenty = len(groups) == 1 and level >= update.record.threshold
    route_map = RouteMap(
        shares=_shares(memberships @ elite_weights, len(trials), TRIAL_SHARES[int(failures_are_plenty)]),
        directions=directions,
        sizes=np.append(clusters.lengths, np.full(len(trials), max(reach, clusters.shares @ clusters.lengths))),
        traits=np.pad(_traits(data, grouping, followed, scales), [(0, len(trials)), (0, 0)]),
        gauges=_gauges(update, batch, directions, scales),
        n_found=np.array(len(clusters.shares)),
        scales=_scales(data, _weights(data, groups[:1]), directions[followed], scales),
        score_column=np.array(column),
        level=np.array(level),
        length=np.array(weights @ data.lengths),
        n_episodes=np.array(update.record.n_episodes),
    )
    routes.fitted = route_map._asdict()
    n_steps = FIRST_ROUTE_STEPS if old is None else ROUTE_STEPS
    losses = _losses(update, routes, route_map, data, elite_weights, followed, n_steps)
    update.descend_apart(routes.optimizer, routes.network, routes.average, losses, ROUTE_RATE * update.decay())


def _is_recent(old: RouteMap, level: float, record: Record) -> bool:
    growth = record.n_episodes / old.n_episodes
    return bool(old.level == level >= record.threshold and 1 <= growth < REFIT_GROWTH)


def _grouped(
    update: Update, data: Rollouts, groups: list[np.ndarray], known: np.ndarray, scales: np.ndarray, column: int
) -> Grouping:
    # A deviation above 1 may stand for routes that are not found yet, and dividing by it would hide them.
    widening = np.maximum(scales, 1.0)
    known = known * widening
    weights = _weights(data, groups)
    vectors, peaks = pushes_of(data, weights, scales / widening, column)
    reach = reach_of(vectors, weights)
    # Only what no route covers is a find. The scouts' other failures would make routes of their stray disturbances.
    finds = data.scouted & ~covered(vectors, known, reach).any(axis=1)
    vectors[finds] = _shortened(vectors[finds], weights @ np.linalg.norm(vectors, axis=1))
    weights = _weights(data, groups, finds)
    clusters = find_clusters(vectors, weights, known, update.rng)
    return Grouping(
        clusters._replace(centres=clusters.centres / widening),
        Pushes(vectors, peaks),
        reach,
        clusters.memberships(vectors),
        weights,
        _weights(data, groups[:1], finds),
    )


def _teachers(data: Rollouts, levels: list[float]) -> tuple[Rollouts, list[np.ndarray]]:
    """The episodes to learn from, and which of them are above each level.

    A direction changes little with the level, so while the elites are few those of the levels before help.
    """
    groups = []
    for level in levels:
        above = np.flatnonzero(data.scores > level)[-ROUTE_EPISODES:]
        if not len(above):
            break
        groups.append(above)
        weights = training_weights(data.log_weights[above], np.zeros(len(above), dtype=bool))
        if ROUTE_TEACHERS * (weights @ weights) <= 1:
            break
    used = np.unique(np.concatenate([np.empty(0, dtype=np.intp), *groups]))
    return data.take(used), [used.searchsorted(group) for group in groups]


def _weights(data: Rollouts, groups: list[np.ndarray], finds: np.ndarray | None = None) -> np.ndarray:
    """Each group counts by its effective size. The `finds` get more than their own weights."""
    finds = np.zeros(len(data), dtype=bool) if finds is None else finds
    total = np.zeros(len(data))
    for group in groups:
        weights = training_weights(data.log_weights[group], finds[group])
        total[group] += weights / (weights @ weights)
    return total / total.sum()


def _shortened(vectors: np.ndarray, longest: float) -> np.ndarray:
    return vectors * (longest / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), longest))


def _shares(masses: np.ndarray, n_trials: int, trial_share: float) -> np.ndarray:
    """A route that is drawn seldom is learned badly, and then looks smaller still; so all get a floor."""
    found = (1 - ROUTE_FLOOR) * masses / masses.sum() + ROUTE_FLOOR / len(masses)
    return np.append((1 - trial_share) * found, np.full(n_trials, trial_share / n_trials)) if n_trials else found


def _traits(data: Rollouts, grouping: Grouping, followed: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """How each route differs from the rest: in its length, in when its scores peak, and in its push at that step."""
    clusters = grouping.clusters
    peaks = grouping.pushes.peaks
    last_pushes = (data.draws[data.starts + peaks, : len(scales)] / scales * clusters.directions[followed]).sum(axis=1)
    values = np.column_stack([4 * peaks / (grouping.weights @ data.lengths), last_pushes])
    masses = grouping.memberships * grouping.weights
    traits = np.column_stack([clusters.lengths, masses @ values / masses.sum(axis=1, keepdims=True)])
    return traits - clusters.shares @ traits


def _features(update: Update, states: np.ndarray) -> np.ndarray:
    return update.policy.standardizer.frozen()(states).clip(-MAX_INPUT, MAX_INPUT)


def _levers(update: Update, batch: Rollouts, scales: np.ndarray) -> np.ndarray:
    rows = update.rng.permutation(np.flatnonzero(batch.states[:, STEP_COLUMN]))[:GAUGE_ROWS] - 1
    normals = (batch.draws[rows, : len(scales)] / scales).T
    return levers_of(_features(update, batch.states[rows]), normals, _features(update, batch.states[rows + 1]))


def _gauges(update: Update, data: Rollouts, directions: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """By least squares on the last batch, all of whose steps tell how pushes show in the states."""
    rows = update.rng.permutation(data.n_steps)[:GAUGE_ROWS]
    features = np.vstack([_features(update, data.states[rows]), np.ones(len(rows))])
    sums = np.hstack([remembered(data, scales, memory)[rows] @ directions.T for memory in ROUTE_MEMORIES])
    gauges = np.linalg.solve(features @ features.T + np.eye(len(features)), features @ sums)
    return gauges.reshape(len(features), -1, len(directions)).transpose(1, 2, 0).astype(np.float32, order="C")


def _scales(data: Rollouts, weights: np.ndarray, directions: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Each normal's deviation in these episodes, across the direction of each."""
    scaled = data.draws[:, : len(scales)] / scales.astype(np.float32)
    of_steps = np.repeat(directions.astype(np.float32), data.lengths, axis=0)
    across = scaled - np.einsum("sn,sn->s", scaled, of_steps)[:, None] * of_steps
    squares = np.repeat(weights, data.lengths) @ across**2 * scales**2
    # A normal that lies along the routes shows nothing across them, and stays nominal.
    along = (weights * data.lengths) @ directions**2
    unseen = ALONG_ROUTE_WEIGHT * along
    freedom = weights @ data.lengths - along + unseen
    counts = np.maximum(freedom**2 / (weights**2 @ data.lengths), 1.0)
    log_variances = np.log((squares + unseen) / freedom + 1e-9) + 1 / counts  # the logarithm's bias
    return np.exp(0.5 * denoised(log_variances, np.sqrt(2 / counts))).clip(*ROUTE_SCALES)


def _losses(
    update: Update,
    routes: Routes,
    route_map: RouteMap,
    data: Rollouts,
    weights: np.ndarray,
    followed: np.ndarray,
    n_steps: int,
) -> Iterable[th.Tensor]:
    """The elites' draws along the routes that they `followed` are to be likely."""
    n_rows = min(ROUTE_ROWS, data.n_steps)
    rows = data.draw_rows(np.arange(len(data)), weights, (n_steps, n_rows), update.rng).ravel()
    on = np.repeat(followed, data.lengths)[rows]
    states = data.states[rows]
    inputs = route_map.inputs(states, update.policy.standardizer.frozen()(states), on)
    along = (data.draws[rows, : len(route_map.scales)] / route_map.scales * route_map.directions[on]).sum(axis=1)
    parts = (update.buffer.tensor(array).split(n_rows, dim=-1) for array in (inputs, route_map.sizes[on], along))
    for given, sizes, drawn in zip(*parts, strict=True):
        yield -Push.of(routes.network.forward(given[None])[0], sizes, routes.form).log_ratios(drawn).mean()
