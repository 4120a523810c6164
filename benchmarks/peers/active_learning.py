"""AK-MCS (Echard, Gayton and Lemaire, 2011), by UQpy's `AdaptiveKriging` and its U function.

As published it learns on, and counts, a plain sample, which holds no rare failure. So here it learns on widened
normals, and its process is then integrated by importance sampling.
"""

import time
import warnings
from typing import Any

import numpy as np
from scipy import special, stats

from benchmarks.harness.runs import Job, Row, peer_row
from benchmarks.problems.public_suite import Margin, calls_so_far

N_FIRST, N_ADDED, N_CANDIDATES = 30, 10, 5_000
WIDEST, REACH = 2.5, 6.0  # the candidates' deviation; less in many dimensions, where they would lie beyond that radius
N_POINTS, N_PARTS = 2**14, 16


class Kriging:
    """scikit-learn's, as UQpy calls it."""

    def fit(self, samples: np.ndarray, values: Any, optimizations_number: int = 1) -> None:
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

        lengths = np.full(samples.shape[1] if samples.shape[1] <= N_FIRST else 1, 5.0)
        kernel = kernels.ConstantKernel() * kernels.Matern(lengths, (0.3, 1e3), nu=2.5)
        earlier = getattr(self, "_process", None)
        self._process = GaussianProcessRegressor(earlier.kernel_ if earlier else kernel, alpha=1e-8, normalize_y=True)
        self._process.fit(samples, np.ravel(values))

    def predict(self, points: np.ndarray, return_std: bool = False) -> Any:
        return self._process.predict(points, return_std)


def ak_mcs(job: Job) -> Row:
    from UQpy import Normal, RunModel
    from UQpy.sampling import AdaptiveKriging, UFunction

    margin = Margin(job.problem)

    class Calls(RunModel):
        def __init__(self) -> None:
            self.qoi_list: list[float] = []

        def run(self, samples: np.ndarray, append_samples: bool = True) -> None:
            pairs = zip(margin.marginals, samples.T, special.ndtr(-np.abs(samples.T)), strict=True)
            inputs = [np.where(normal < 0, one.ppf(tail), one.isf(tail)) for one, normal, tail in pairs]
            self.qoi_list += margin(np.column_stack(inputs)).tolist()

    start, before, size = time.perf_counter(), calls_so_far(job.problem), len(margin.marginals)
    scale = float(np.clip(REACH / np.sqrt(size), 1.0, WIDEST))
    rng, process = np.random.default_rng(job.seed), Kriging()
    np.random.seed(job.seed)
    with warnings.catch_warnings(action="ignore"):
        AdaptiveKriging(
            [Normal(scale=scale)] * size,
            Calls(),
            process,
            UFunction(u_stop=100),  # it spends the whole budget
            scale * rng.standard_normal((N_FIRST, size)),
            N_FIRST + (job.episodes - N_FIRST) // N_ADDED,  # which it takes as a number of rounds
            N_CANDIDATES,
            n_add=N_ADDED,
        )
    means = []
    for _ in range(N_PARTS):
        normals = scale * special.ndtri(stats.qmc.Sobol(size, bits=52, seed=rng).random(N_POINTS))
        weights = scale**size * np.exp(-0.5 * (1 - scale**-2) * (normals**2).sum(axis=1))
        means.append(np.mean(weights * (process.predict(normals) < 0)))
    row = peer_row(job, float(np.mean(means)), float(stats.sem(means)), start)
    return row | {"n_calls": calls_so_far(job.problem) - before}
