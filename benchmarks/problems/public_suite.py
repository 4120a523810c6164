"""The reliability problems of otbenchmark, each as a `LimitState`, and their probabilities by other means than ours."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import integrate, special, stats

import rare_gym
from benchmarks.problems.suite import RP54, RP63, RP111

INSTALL = "pip install openturns==1.24 && pip install --no-deps otbenchmark==0.2.1"


def _rp77() -> float:
    """Given its third input, either branch is the tail of one normal."""
    density = stats.norm(4, 1).pdf
    low = integrate.quad(lambda x: density(x) * stats.norm.cdf(x, 10, math.hypot(0.5, 1)), -5, 5, epsabs=0)[0]
    return low + integrate.quad(lambda x: density(x) * stats.norm.sf(x), 5, 15, epsabs=0)[0]


CLOSED_FORMS = {
    "RP54": RP54.exact_probability,
    "RP63": RP63.exact_probability,
    "RP77": _rp77(),
    "RP107": stats.norm.sf(5.0),
    "RP111": RP111.exact_probability,
}


@cache
def problems() -> dict[str, Any]:
    try:
        import otbenchmark
    except ImportError as error:
        raise ImportError(f"This needs otbenchmark, in an environment of its own: {INSTALL}") from error
    return {problem.getName(): problem for problem in otbenchmark.ReliabilityBenchmarkProblemList()}


def _in_scipy(marginal: Any) -> Any:
    """From its family, mean and deviation, since the package gives the same family in several parametrisations."""
    mean, deviation = marginal.getMean()[0], marginal.getStandardDeviation()[0]
    log_variance = math.log1p((deviation / mean) ** 2) if mean > 0 else 1.0
    gumbel_scale = deviation * math.sqrt(6) / math.pi
    candidates = (
        stats.norm(mean, deviation),
        stats.lognorm(math.sqrt(log_variance), scale=(mean or 1.0) * math.exp(-log_variance / 2)),
        stats.uniform(mean - math.sqrt(3) * deviation, math.sqrt(12) * deviation),
        stats.gumbel_r(mean - np.euler_gamma * gumbel_scale, gumbel_scale),
        stats.expon(mean - deviation, deviation),
    )
    chances = [1e-6, 0.1, 0.7, 1 - 1e-6]
    quantiles = [marginal.computeQuantile(chance)[0] for chance in chances]
    for candidate in candidates:
        if np.allclose(candidate.ppf(chances), quantiles, rtol=0, atol=1e-6 * deviation):
            return candidate
    raise ValueError(f"{marginal} is of no family that is known here.")


class Margin:
    """The package's own function, less its threshold. All its problems fail below, and have independent inputs."""

    def __init__(self, name: str) -> None:
        event = problems()[name].getEvent()
        joint = event.getAntecedent().getDistribution()
        if not (joint.hasIndependentCopula() and event.getOperator()(0.0, 1.0)):
            raise ValueError(f"{name} has dependent inputs, or fails above its threshold.")
        self._name = name
        self.marginals = [_in_scipy(joint.getMarginal(index)) for index in range(joint.getDimension())]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        event = problems()[self._name].getEvent()
        return np.asarray(event.getFunction()(np.ascontiguousarray(inputs)))[:, 0] - event.getThreshold()


def limit_state(name: str) -> rare_gym.LimitState:
    margin = Margin(name)
    return rare_gym.LimitState(margin, margin.marginals, vectorized=True)


def calls_so_far(name: str) -> int:
    return problems()[name].getEvent().getFunction().getEvaluationCallsNumber()


def integrated(name: str, log2_points: int, n_repeats: int = 16) -> tuple[float, float]:
    """The probability and its relative standard error, from scrambled Sobol points of a widened normal."""
    if name in CLOSED_FORMS:
        return float(CLOSED_FORMS[name]), 0.0
    margin = Margin(name)
    size = len(margin.marginals)
    scale = max(1.0, math.sqrt(stats.chi2.isf(problems()[name].getProbability(), size) / (size + 1)))
    estimates = []
    for seed in range(n_repeats):
        points = stats.qmc.Sobol(size, bits=52, seed=seed).random_base2(log2_points)
        normals = scale * special.ndtri(points)
        tails = special.ndtr(-np.abs(normals))
        columns = [
            np.where(normal < 0, marginal.ppf(tail), marginal.isf(tail))
            for marginal, normal, tail in zip(margin.marginals, normals.T, tails.T, strict=True)
        ]
        weights = scale**size * np.exp(-0.5 * (1 - scale**-2) * (normals**2).sum(axis=1))
        estimates.append(np.mean(weights * (margin(np.column_stack(columns)) < 0)))
    return float(np.mean(estimates)), float(stats.sem(estimates) / np.mean(estimates))
