"""Real episodes that look for what the surrogate does not know, and the failures among them that it cannot explain."""

from dataclasses import dataclass

import numpy as np

from algorithms.run.episodes import Draw, Drawn, Episodes
from algorithms.surrogates.interface import SurrogateRunner, stretched
from algorithms.training.chains import Chains
from rare_gym.nominal import ActionDistribution
from rare_gym.nominal.base import choose

SCALES = np.geomspace(1.0, 6.0, 10)  # that are tried on the surrogate
N_TRIED = 40  # episodes at each
FAILING_SHARE = 0.25  # of the wide episodes, as the surrogate sees them
SHRINKINGS = 0.93 ** np.arange(14)
INSIDE = 0.87  # of the way to the surrogate's boundary
EXCUSES = (1.0, 1.03, 1.06, 1.1)  # stretches of a twin's normals; one that fails at any was near enough


@dataclass(frozen=True)
class Wide:
    """Stands where a mixture would: the nominal to the power 1 / scale^2, with a scale for each episode."""

    scales: np.ndarray
    report_size: int
    may_crash: bool = True

    def start_choice(self, members: np.ndarray) -> None:
        return None

    def start_wave(self, members: np.ndarray, rng: np.random.Generator) -> Draw:
        def draw(slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, reports: np.ndarray) -> Drawn:
            scales = self.scales[members[slots], None]
            draws = scales * rng.standard_normal((len(slots), nominal.layout.n_normals))
            if nominal.layout.n_choices:
                draws = np.hstack([draws, choose(np.exp(nominal.log_probs / scales[..., None] ** 2), rng)])
            return Drawn.plainly(draws.astype(np.float32))

        return draw


def failing_scale(runner: SurrogateRunner, rng: np.random.Generator) -> float:
    """At which every way to fail that is about as likely as the surrogate's has its chance to show."""
    wide = Wide(np.repeat(SCALES, N_TRIED), 0)
    scores = runner.play(wide, runner.waves(np.arange(len(wide.scales)), rng)).scores
    shares = (scores > runner.problem.identity.threshold).reshape(len(SCALES), N_TRIED).mean(axis=1)
    reached = np.flatnonzero(shares >= min(FAILING_SHARE, shares.max())) if shares.any() else [-1]
    return float(SCALES[reached[0]])


def just_inside(runner: SurrogateRunner, failures: Episodes, rng: np.random.Generator) -> Chains:
    """Each with its normals shrunk until the surrogate is safe with a margin. A simulator that still fails there is
    worse in that direction, though a far-out failure of both would not show it."""
    threshold, n_normals = runner.problem.identity.threshold, runner.problem.identity.layout.n_normals
    fails = np.array([runner.twin_scores(failures, rng, factor) > threshold for factor in SHRINKINGS])
    least = np.where(fails, SHRINKINGS[:, None], np.inf).min(axis=0)
    chains = stretched(Chains.at(failures, failures.seeds, rng), np.minimum(INSIDE * least, 1.0), n_normals)
    return chains.take(np.flatnonzero(np.isfinite(least)))


def unexplained(
    runner: SurrogateRunner, episodes: Episodes, proposed: np.ndarray, rng: np.random.Generator
) -> Episodes:
    """The failures that the surrogate calls safe, but for those with the seeds that a learned proposal has drawn.

    The like of those would count. Of any other, its weight could not tell that: all wide episodes have small ones.
    """
    threshold = runner.problem.identity.threshold
    left = episodes.take(np.flatnonzero((episodes.scores > threshold) & ~np.isin(episodes.seeds, proposed)))
    for stretch in EXCUSES:
        if len(left):
            left = left.take(np.flatnonzero(runner.twin_scores(left, rng, stretch) <= threshold))
    return left
