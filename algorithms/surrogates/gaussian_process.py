"""A Gaussian process in place of a limit-state function, on the standard normals of its inputs."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special, stats

from algorithms.run.episodes import Episodes
from algorithms.simulation.collector import Collector
from algorithms.simulation.simulators.base import Simulator, Step
from algorithms.surrogates.interface import Surrogate, SurrogateRunner
from rare_gym.common.extras import require
from rare_gym.nominal import ActionDistribution

MAX_POINTS = 400  # a fit takes their cube; of more, those nearest to the boundary are kept
POINTS_A_LENGTH = 3  # for each input to get a length scale of its own
FIRST_LENGTH, LENGTHS = 5.0, (0.3, 1e3)  # in deviations of the nominal
VARIANCES, NOISES = (1e-6, 1e5), (1e-8, 1.0)  # in units of the values' mean square
MAX_EVALUATIONS = 40
SQUASHED_AT = (0.2, 0.5, 0.8)  # quantiles of the values' sizes, beyond which they may be compressed
JUDGED_SHARE = 0.5  # of the points, the nearest to the boundary: they choose among the fits


class _Fit(NamedTuple):
    process: Any
    width: float  # of the asinh that the values went through; infinite for none
    unit: float
    merit: float


class GaussianProcess(Surrogate, Simulator):
    """Matérn's kernel plus a linear one. Its score is that of the function, or a rising function of it."""

    n_refinements = 6
    refinement_share = 0.055
    interpolates = survives_errors = seeds_each_slot = True
    width = 10_000

    def __init__(self, n_observed: int) -> None:
        self._library = require("sklearn.gaussian_process", "surrogate")
        self._n_observed = n_observed
        self.simulator = self
        self.errors = {}

    def fit(self, episodes: Episodes, runner: SurrogateRunner, rng: np.random.Generator) -> None:
        self._threshold = runner.problem.identity.threshold
        values = episodes.scores - self._threshold
        largest = np.abs(values[np.isfinite(values)]).max(initial=1e-300)
        kept = np.argsort(np.abs(values), kind="stable")[:MAX_POINTS]
        points, values = episodes.draws[kept].astype(np.float64), values[kept].clip(-largest, largest)
        widths = np.inf, *filter(None, np.unique(np.quantile(np.abs(values), SQUASHED_AT)).tolist())
        self._fit = max((self._fitted(points, values, width) for width in widths), key=lambda one: one.merit)

    def _fitted(self, points: np.ndarray, values: np.ndarray, width: float) -> _Fit:
        kernels = self._library.kernels
        n_inputs = points.shape[1]
        warped = np.arcsinh(values / width) * width if width < np.inf else values
        unit = float(np.sqrt(np.mean(warped**2))) or 1.0
        lengths = np.full(n_inputs if len(points) >= POINTS_A_LENGTH * n_inputs else 1, FIRST_LENGTH)
        kernel = (
            kernels.ConstantKernel(1.0, VARIANCES) * kernels.Matern(lengths, LENGTHS, nu=2.5)
            + kernels.ConstantKernel(0.1, VARIANCES) * kernels.DotProduct(3.0, "fixed")
            + kernels.WhiteKernel(1e-4, NOISES)
        )
        process = self._library.GaussianProcessRegressor(kernel, optimizer=_minimised)
        with warnings.catch_warnings(action="ignore"):  # of parameters at their bounds, as for an idle input
            process.fit(points, warped / unit)
        log_slopes = -0.5 * np.log1p((values / width) ** 2) - np.log(unit)
        n_judged = math.ceil(JUDGED_SHARE * len(points))
        return _Fit(process, width, unit, (_left_out_log_densities(process) + log_slopes)[:n_judged].sum())

    def actions(self, distribution: ActionDistribution, draws: np.ndarray, collector: Collector) -> np.ndarray:
        return draws

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        return np.zeros((len(seeds), self._n_observed))

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        process, width, unit, _ = self._fit
        warped = unit * process.predict(actions.astype(np.float64))
        values = np.sinh((warped / width).clip(-100, 100)) * width if width < np.inf else warped
        return self.begin(slots), self._threshold + values, np.ones(len(slots), dtype=bool)

    def doubts(self, episodes: Episodes) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # of variances that round below zero
            means, deviations = self._fit.process.predict(episodes.draws.astype(np.float64), return_std=True)
        return special.ndtr(-np.abs(means) / np.maximum(deviations, 1e-12))


def _left_out_log_densities(process: Any) -> np.ndarray:
    """Of each value, given all the others (Rasmussen and Williams, equation 5.12)."""
    precisions = linalg.cho_solve((process.L_, True), np.eye(len(process.L_))).diagonal()
    return np.asarray(stats.norm.logpdf(process.alpha_ / precisions, scale=precisions**-0.5))


def _minimised(function: Any, first: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, float]:
    found = optimize.minimize(
        function, first, method="L-BFGS-B", jac=True, bounds=bounds, options={"maxfun": MAX_EVALUATIONS}
    )
    return found.x, float(found.fun)
