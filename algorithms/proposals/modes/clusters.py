"""Groups weighted points about centres, as a mixture of unit normals whose number the points decide."""

from typing import NamedTuple

import numpy as np

from algorithms.proposals.modes.shrinkage import denoised

MAX_CLUSTERS = 48  # every step is weighed on each
CLUSTER_ROUNDS = 3  # after each batch; with the next, enough to find a dozen ways to fail in the first
CLUSTER_NEWCOMERS = 6  # in a round
CLUSTER_ITERATIONS = 8  # in a round; the next batch goes on from there
CLUSTER_GAP = 3.0  # the squared distance within which two unit normals make one hump
CLUSTER_ERROR_FACTOR = 2.0  # on the centres' errors, since clusters move apart to fit noise
COVERED_SHARE = 0.9  # of a centre's length; a mode's edge lies a little short of its mean
TINY = 1e-9  # gives a centre at the origin a direction


class Clusters(NamedTuple):
    centres: np.ndarray  # (clusters, dimensions)
    shares: np.ndarray
    sizes: np.ndarray  # effective numbers of points

    @property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(self.centres + TINY, axis=1)

    @property
    def directions(self) -> np.ndarray:
        return (self.centres + TINY) / self.lengths[:, None]

    def without(self, index: int | np.intp) -> "Clusters":
        return Clusters(*(np.delete(part, index, axis=0) for part in self))

    def memberships(self, points: np.ndarray) -> np.ndarray:
        """(clusters, points), summing to 1 for each point."""
        logits = self.centres @ points.T + (np.log(self.shares) - 0.5 * (self.centres**2).sum(axis=1))[:, None]
        chances = np.exp(np.maximum(logits - logits.max(axis=0), -60))
        return chances / chances.sum(axis=0)


def find_clusters(points: np.ndarray, weights: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> Clusters:
    """From the `known` centres, add some where points lie far from all, and merge those that prove to be one."""
    centres = known if len(known) else (weights @ points)[None]
    clusters = _settled(points, weights, Clusters(centres, np.ones(len(centres)), np.ones(len(centres))), 2)
    for _ in range(CLUSTER_ROUNDS):
        clusters = _with_newcomers(points, weights, clusters, rng)
        clusters = _merged(_settled(points, weights, clusters, CLUSTER_ITERATIONS))
        clusters = _pruned(points, weights, clusters)
    centres, shares, sizes = _settled(points, weights, clusters, 2)
    return Clusters(denoised(centres, sizes[:, None] ** -0.5), shares, sizes)


def reach_of(points: np.ndarray, weights: np.ndarray) -> float:
    """How far out the centres lie once all are found. A centre that still stands for several lies nearer."""
    return float(np.sqrt(max(weights @ (points**2).sum(axis=1) - points.shape[1], 0.0)))


def covered(points: np.ndarray, centres: np.ndarray, reach: float) -> np.ndarray:
    """(points, centres): whether a point lies about as far out along a centre as that does, and as `reach`."""
    lengths = np.linalg.norm(centres, axis=1)
    return points @ centres.T > COVERED_SHARE * lengths * np.maximum(lengths, reach)


def _settled(points: np.ndarray, weights: np.ndarray, clusters: Clusters, n_iterations: int) -> Clusters:
    """Expectation maximisation."""
    for _ in range(n_iterations):
        masses = clusters.memberships(points) * weights
        masses = masses[masses.sum(axis=1) > 1e-9]
        shares = masses.sum(axis=1)
        clusters = Clusters(masses @ points / shares[:, None], shares, shares**2 / (masses**2).sum(axis=1))
    return clusters


def _with_newcomers(points: np.ndarray, weights: np.ndarray, clusters: Clusters, rng: np.random.Generator) -> Clusters:
    lengths = (points**2).sum(axis=1)

    def distances(centres: np.ndarray) -> np.ndarray:
        return (lengths - 2 * centres @ points.T + (centres**2).sum(axis=1)[:, None]).min(axis=0)

    nearest = distances(clusters.centres)
    centres = clusters.centres
    for _ in range(CLUSTER_NEWCOMERS):
        claims = weights * np.maximum(nearest - points.shape[1], 0.0) ** 2
        if not claims.any():
            break
        newcomer = points[[rng.choice(len(points), p=claims / claims.sum())]]
        centres = np.vstack([centres, newcomer])
        nearest = np.minimum(nearest, distances(newcomer))
    n_new = len(centres) - len(clusters.centres)
    return Clusters(centres, np.append(clusters.shares, np.full(n_new, 1 / len(centres))), np.ones(len(centres)))


def _merged(clusters: Clusters) -> Clusters:
    """Two are one if they lie hardly further apart than the errors of their centres explain."""
    centres, shares, sizes = (part.copy() for part in clusters)
    while len(centres) > 1:
        lengths = (centres**2).sum(axis=1)
        distances = lengths[:, None] + lengths - 2 * centres @ centres.T
        errors = centres.shape[1] * (1 / sizes[:, None] + 1 / sizes)
        apart = distances / (CLUSTER_GAP + CLUSTER_ERROR_FACTOR * errors)
        np.fill_diagonal(apart, np.inf)
        pair = list(np.unravel_index(apart.argmin(), apart.shape))
        if apart.min() > 1 and len(centres) <= MAX_CLUSTERS:
            break
        kept, dropped = pair
        total = shares[pair].sum()
        centres[kept] = shares[pair] @ centres[pair] / total
        sizes[kept] = total**2 / (shares[pair] ** 2 / sizes[pair]).sum()
        shares[kept] = total
        centres, shares, sizes = (np.delete(part, dropped, axis=0) for part in (centres, shares, sizes))
    return Clusters(centres, shares, sizes)


def _pruned(points: np.ndarray, weights: np.ndarray, clusters: Clusters) -> Clusters:
    """Without those that add less to the likelihood than fitting a centre to noise would (Akaike's rule)."""
    memberships = clusters.memberships(points)
    reach = reach_of(points, weights)
    while len(clusters.shares) > 1:
        shares = clusters.shares / clusters.shares.sum()
        gains = np.log(np.maximum(1 - shares, 1e-12)) - np.log(np.maximum(1 - memberships, 1e-12)) @ weights
        merits = gains / (points.shape[1] * clusters.shares / clusters.sizes)
        # Who draws about a larger cluster's centre gives the points beyond it small weights already.
        merits[(covered(clusters.centres, clusters.centres, reach) & (shares[:, None] < shares)).any(axis=1)] = 0.0
        if merits.min() > 1:
            break
        clusters = clusters.without(merits.argmin())
        memberships = np.delete(memberships, merits.argmin(), axis=0)
        memberships /= memberships.sum(axis=0)
    return clusters
