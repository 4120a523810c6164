"""Finds the modes in the elites. With z_t an episode's normals at step t, and s the deviations across the modes:

1. Each elite becomes one point, x = sum over t of a_t z_t / s. The profile a has length 1, so x is standard normal
   where nothing shifted the draws.
2. The points are fitted by a mixture of unit normals, sum over k of pi_k N(x; c_k, I). Mode k has the direction
   c_k / |c_k|, and the size |c_k|.
3. Directions that no mode covers join them on trial.
4. Least squares gives readouts, which estimate from a state the recent draws along each direction.
5. s becomes the deviation of what is left of the draws, across each elite's own direction.
"""

from typing import NamedTuple

import numpy as np

from algorithms.proposals.modes.clusters import Clusters, covered, find_clusters, reach_of
from algorithms.proposals.modes.sampler import MAX_INPUT, MEMORIES, ModeMap
from algorithms.proposals.modes.shrinkage import denoised
from algorithms.proposals.modes.summed_draws import SummedDraws, remembered, score_column, summed_draws
from algorithms.proposals.modes.trials import influential_directions, trial_directions
from algorithms.run.episodes import STEP_COLUMN
from algorithms.training.buffers import Rollouts, training_weights
from algorithms.training.optimiser import Update
from rare_gym.nominal.base import choose

MAX_ELITES = 4_000  # the latest above a level; a hundred a mode fix its direction
ENOUGH_ELITES = 1_000.0  # effective ones, which need no help from the levels before
SHARE_FLOOR = 0.3  # split equally: a mode that is drawn seldom is learned badly, and then looks smaller still
TRIAL_SHARES = (0.2, 0.05)  # of the family's episodes, while failures are few and after
READOUT_ROWS = 8_192  # several for each column of the widest state
SCALE_LIMITS = (0.3, 3.0)  # so that a fit to few episodes cannot collapse or run away
UNSEEN_WEIGHT = 0.05  # of the nominal deviation, for a normal that is seen only along modes


class Assigned(NamedTuple):
    """What the network learns from."""

    episodes: Rollouts
    weights: np.ndarray  # zero below the present level
    modes: np.ndarray


class _Elites(NamedTuple):
    """Those of the present level and perhaps of earlier ones, since a direction changes little with the level."""

    episodes: Rollouts
    of_levels: list[np.ndarray]  # which of them are above each, the present one first

    @classmethod
    def of(cls, data: Rollouts, levels: list[float]) -> "_Elites":
        of_levels = []
        for level in levels:
            above = np.flatnonzero(data.scores > level)[-MAX_ELITES:]
            if not len(above):
                break
            of_levels.append(above)
            weights = training_weights(data.log_weights[above], np.zeros(len(above), dtype=bool))
            if ENOUGH_ELITES * (weights @ weights) <= 1:
                break
        used = np.unique(np.concatenate([np.empty(0, dtype=np.intp), *of_levels]))
        return cls(data.take(used), [used.searchsorted(above) for above in of_levels])

    def present(self) -> "_Elites":
        return self._replace(of_levels=self.of_levels[:1])

    def weights(self, finds: np.ndarray | None = None) -> np.ndarray:
        """Each level counts by its effective size. The `finds` get more than their own weights."""
        finds = np.zeros(len(self.episodes), dtype=bool) if finds is None else finds
        total = np.zeros(len(self.episodes))
        for above in self.of_levels:
            weights = training_weights(self.episodes.log_weights[above], finds[above])
            total[above] += weights / (weights @ weights)
        return total / total.sum()


def fit_map(update: Update, old: ModeMap | None) -> tuple[ModeMap, Assigned] | None:
    """None without elites."""
    level = update.schedule.level
    passed = update.schedule.ladder[:, 0]
    elites = _Elites.of(update.buffer.data, [level, *passed[passed < level][::-1]])
    if not elites.of_levels:
        return None
    data = elites.episodes
    scales = np.ones(update.policy.form.layout.n_normals) if old is None else old.scales
    # A deviation above 1 may stand for modes that are not found yet, and dividing by it would hide them.
    widening = np.maximum(scales, 1.0)
    known = np.empty((0, len(scales))) if old is None else (old.directions * old.sizes[:, None])[: old.n_found]
    known = known * widening

    # 1. The points. A defensive episode is a find only if no mode covers it, or its stray draws would make modes.
    column = score_column(data)
    weights = elites.weights()
    points = summed_draws(data, weights, scales / widening, column)
    reach = reach_of(points.vectors, weights)
    finds = data.defensive_finds & ~covered(points.vectors, known, reach).any(axis=1)
    points.vectors[finds] = _shortened(points.vectors[finds], weights @ np.linalg.norm(points.vectors, axis=1))
    weights, present_weights = elites.weights(finds), elites.present().weights(finds)

    # 2. The modes.
    clusters = find_clusters(points.vectors, weights, known, update.rng)
    memberships = clusters.memberships(points.vectors)
    modes = choose(memberships.T, update.rng)
    clusters = clusters._replace(centres=clusters.centres / widening)

    # 3. The trials.
    batch = update.buffer.data.last(len(update.record.batches[-1].scores))
    trials = trial_directions(clusters.directions, _influential(update, batch, scales), update.rng)
    directions = np.vstack([clusters.directions, trials])
    failures_are_plenty = len(elites.of_levels) == 1 and level >= update.schedule.threshold

    mode_map = ModeMap(
        shares=_shares(memberships @ present_weights, len(trials), TRIAL_SHARES[int(failures_are_plenty)]),
        directions=directions,
        sizes=np.append(clusters.lengths, np.full(len(trials), max(reach, clusters.shares @ clusters.lengths))),
        traits=np.pad(_traits(data, weights, points, clusters, memberships, modes, scales), [(0, len(trials)), (0, 0)]),
        readouts=_readouts(update, batch, directions, scales),  # 4.
        n_found=np.array(len(clusters.shares)),
        scales=_scales_across(data, elites.present().weights(), directions[modes], scales),  # 5.
        score_column=np.array(column),
        level=np.array(level),
        length=np.array(weights @ data.lengths),
        n_episodes=np.array(update.record.n_episodes),
    )
    return mode_map, Assigned(data, present_weights, modes)


def _shortened(vectors: np.ndarray, longest: float) -> np.ndarray:
    return vectors * (longest / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), longest))


def _influential(update: Update, batch: Rollouts, scales: np.ndarray) -> np.ndarray:
    rows = update.rng.permutation(np.flatnonzero(batch.states[:, STEP_COLUMN]))[:READOUT_ROWS] - 1
    before, after = (_features(update, batch.states[rows + step]) for step in (0, 1))
    return influential_directions(before, (batch.draws[rows, : len(scales)] / scales).T, after)


def _features(update: Update, states: np.ndarray) -> np.ndarray:
    return update.policy.standardizer.frozen()(states).clip(-MAX_INPUT, MAX_INPUT)


def _shares(masses: np.ndarray, n_trials: int, trial_share: float) -> np.ndarray:
    found = (1 - SHARE_FLOOR) * masses / masses.sum() + SHARE_FLOOR / len(masses)
    return np.append((1 - trial_share) * found, np.full(n_trials, trial_share / n_trials)) if n_trials else found


def _traits(
    data: Rollouts,
    weights: np.ndarray,
    points: SummedDraws,
    clusters: Clusters,
    memberships: np.ndarray,
    modes: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """How each mode differs from the rest: in its size, in when its scores peak, and in its draw at that step."""
    at_peak = (data.draws[data.starts + points.peaks, : len(scales)] / scales * clusters.directions[modes]).sum(axis=1)
    values = np.column_stack([4 * points.peaks / (weights @ data.lengths), at_peak])
    masses = memberships * weights
    traits = np.column_stack([clusters.lengths, masses @ values / masses.sum(axis=1, keepdims=True)])
    return traits - clusters.shares @ traits


def _readouts(update: Update, batch: Rollouts, directions: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """(F F' + I)^-1 F Y, for features F and fading sums Y of the draws along each direction. Every step can tell."""
    rows = update.rng.permutation(batch.n_steps)[:READOUT_ROWS]
    features = np.vstack([_features(update, batch.states[rows]), np.ones(len(rows))])
    sums = np.hstack([remembered(batch, scales, memory)[rows] @ directions.T for memory in MEMORIES])
    readouts = np.linalg.solve(features @ features.T + np.eye(len(features)), features @ sums)
    return readouts.reshape(len(features), -1, len(directions)).transpose(1, 2, 0).astype(np.float32, order="C")


def _scales_across(data: Rollouts, weights: np.ndarray, directions: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """s_j^2 = sum of w y_j^2 / sum of w (1 - u_j^2), over steps, where y is a draw less its part along u.

    A normal that lies along the modes shows nothing across them, so a little of the nominal joins both sums.
    """
    scaled = data.draws[:, : len(scales)] / scales.astype(np.float32)
    of_steps = np.repeat(directions.astype(np.float32), data.lengths, axis=0)
    across = scaled - np.einsum("sn,sn->s", scaled, of_steps)[:, None] * of_steps
    squares = np.repeat(weights, data.lengths) @ across**2 * scales**2
    along = (weights * data.lengths) @ directions**2
    unseen = UNSEEN_WEIGHT * along
    freedom = weights @ data.lengths - along + unseen
    counts = np.maximum(freedom**2 / (weights**2 @ data.lengths), 1.0)
    log_variances = np.log((squares + unseen) / freedom + 1e-9) + 1 / counts  # the logarithm's bias
    return np.exp(0.5 * denoised(log_variances, np.sqrt(2 / counts))).clip(*SCALE_LIMITS)
