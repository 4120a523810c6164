"""Asks OpenTURNS about Gaussian copulas, and writes its answers as a fixture, so that the tests do not need it."""

import json
from typing import Any

import numpy as np
import openturns as ot
from scipy import stats

import rare_gym
from benchmarks.harness.runs import ROOT, command_line
from rare_gym.nominal.marginals import transform_for

# SciPy's name and arguments, and the same distribution in OpenTURNS.
MARGINALS = {
    "norm": ([1.0, 2.0], ot.Normal(1.0, 2.0)),
    "lognorm": ([0.6, 0.0, 1.0], ot.LogNormal(0.0, 0.6)),
    "gumbel_r": ([5.0, 2.0], ot.Gumbel(2.0, 5.0)),
    "weibull_min": ([1.5, 0.0, 3.0], ot.WeibullMin(3.0, 1.5)),
    "gamma": ([2.0, 0.0, 0.5], ot.Gamma(2.0, 2.0)),
    "uniform": ([1.0, 3.0], ot.Uniform(1.0, 4.0)),
    "beta": ([2.0, 5.0], ot.Beta(2.0, 5.0, 0.0, 1.0)),
    "triang": ([0.25, 0.0, 4.0], ot.Triangular(0.0, 1.0, 4.0)),
}
PAIRS = [
    ("gumbel_r", "weibull_min", 0.6),
    ("lognorm", "gamma", -0.7),
    ("uniform", "norm", 0.9),
    ("beta", "triang", -0.3),
]
DRAWS = np.array([[0.0, 0.0], [1.0, -2.0], [3.5, 2.5], [-4.0, 0.5]])


def asked(names: list[str], normal: float) -> dict[str, Any]:
    """Its correlations for this copula, and its density at the points that we make of some draws."""
    matrix = [[1.0, normal], [normal, 1.0]]
    copula = ot.NormalCopula(ot.CorrelationMatrix(matrix))
    theirs = ot.JointDistribution([MARGINALS[name][1] for name in names], copula)
    ours = rare_gym.Correlated([getattr(stats, name)(*MARGINALS[name][0]) for name in names], matrix, "normal")
    points = transform_for(ours).actions(DRAWS)
    return {
        "marginals": [[name, MARGINALS[name][0]] for name in names],
        "normal": normal,
        "pearson": theirs.getPearsonCorrelation()[0, 1],
        "spearman": theirs.getSpearmanCorrelation()[0, 1],
        "draws": DRAWS.tolist(),
        "points": points.tolist(),
        "log_densities": np.ravel(theirs.computeLogPDF(points)).tolist(),
    }


def main() -> None:
    setup = command_line(__doc__)
    # Its default is off by up to 0.01, from closed forms and from its own samples.
    ot.ResourceMap.SetAsBool("JointDistribution-UseGenericCovarianceAlgorithm", True)
    folder = ROOT.parent / "tests" / "fixtures" if setup.results == ROOT / "results" else setup.results
    folder.mkdir(parents=True, exist_ok=True)
    lines = [json.dumps(asked([first, second], normal)) for first, second, normal in PAIRS]
    (folder / "openturns_copulas.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")


if __name__ == "__main__":
    main()
