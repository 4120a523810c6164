"""Correlated inputs, against closed forms and OpenTURNS."""

import json

import numpy as np
import pytest
from scipy import stats

from algorithms import MonteCarlo
from rare_gym import Correlated, Disturbance, LimitState
from rare_gym.nominal.fixed import FixedNominal
from tests.problems import FIXTURES, assert_agrees, counted, pushed, unbounded

# Written by `python -m benchmarks.studies.nataf`.
OPENTURNS = json.loads((FIXTURES / "openturns_copulas.json").read_text())


def pair(rho):
    return [[1, rho], [rho, 1]]


@pytest.mark.parametrize(("first", "second", "rho"), [(0.1, 0.3, 0.5), (1.0, 0.5, -0.4), (2.0, 2.0, 0.95)])
def test_lognormals_get_the_closed_form(first, second, rho):
    found = Correlated([stats.lognorm(first, scale=3), stats.lognorm(second)], pair(rho)).normal_correlation[0, 1]
    variations = np.sqrt(np.expm1(first**2) * np.expm1(second**2))
    assert found == pytest.approx(np.log1p(rho * variations) / (first * second), abs=1e-8)


def test_the_three_kinds_on_uniforms():
    """A uniform is its own rank."""
    found = [Correlated([stats.uniform()] * 2, pair(0.7), kind) for kind in ("pearson", "spearman", "normal")]
    assert [one.normal_correlation[0, 1] for one in found] == pytest.approx([2 * np.sin(0.7 * np.pi / 6)] * 2 + [0.7])


@pytest.mark.parametrize("case", OPENTURNS, ids=lambda case: "-".join(name for name, _ in case["marginals"]))
def test_it_is_the_distribution_that_openturns_makes(case):
    marginals = [getattr(stats, name)(*arguments) for name, arguments in case["marginals"]]
    for kind in ("pearson", "spearman"):
        found = Correlated(marginals, pair(case[kind]), kind).normal_correlation[0, 1]
        assert found == pytest.approx(case["normal"], abs=1e-4)
    nominal = FixedNominal(Correlated(marginals, pair(case["normal"]), "normal"), unbounded(2))
    draws = np.array(case["draws"])
    np.testing.assert_allclose(nominal.actions(draws), case["points"], rtol=1e-9)
    np.testing.assert_allclose(nominal.log_density(draws), case["log_densities"], rtol=1e-6)


def test_samples_of_fitted_marginals_have_the_correlation_asked_for():
    data = np.concatenate([np.linspace(0, 1, 30), np.linspace(4, 9, 10)])
    marginals = [stats.gaussian_kde(data, 0.1), stats.rv_histogram(np.histogram(data, 6)), stats.laplace()]
    wanted = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
    parts = Correlated(marginals, wanted).rvs(200_000, random_state=0).reshape(20, -1, 3)
    found = np.array([np.corrcoef(part.T) for part in parts])
    assert (np.abs(found.mean(axis=0) - wanted) <= 4 * stats.sem(found) + 1e-12).all()


class SummedDraws(Disturbance):
    def disturb_action(self, action, value):
        return action + value.sum()


def test_it_goes_wherever_a_distribution_does():
    tied = Correlated([stats.norm(), stats.norm(0, 2)], pair(-0.5))  # whose sum has the variance 3
    assert_agrees(counted(lambda: pushed(disturbance=SummedDraws(tied))), stats.norm.sf(2 / np.sqrt(12)))
    assert_agrees(counted(lambda: pushed(disturbance=SummedDraws([tied, stats.norm()], True))), stats.norm.sf(2 / 8))
    env = LimitState(lambda x: 2 - x.sum(axis=1), [stats.norm()] * 3, vectorized=True)
    for nominal in ([stats.norm(), tied], lambda observation: [tied, stats.norm()]):
        model = MonteCarlo(env=env, nominal=nominal, seed=0).learn(total_episodes=1_000)
        assert_agrees(model.estimate(), stats.norm.sf(1))


SKEWED = [stats.norm(), stats.lognorm(1), stats.lognorm(1)]


@pytest.mark.parametrize(
    ("marginals", "matrix", "kind", "words"),
    [
        (SKEWED, pair(0.5), "pearson", "3 by 3"),
        (SKEWED[:2], 0.5, "pearson", "2 by 2"),
        (SKEWED[:2], [[1, 0.5], [0.5]], "pearson", "2 by 2"),
        (SKEWED[:2], [[4, 0.5], [0.5, 1]], "pearson", "not covariances"),
        (SKEWED[:2], [[1, 0.5], [0, 1]], "normal", "symmetric"),
        (SKEWED[:2], pair(1), "spearman", "inputs 0 and 1 must lie"),
        (SKEWED[:2], pair(np.nan), "normal", "inputs 0 and 1 must lie"),
        (SKEWED[:2], pair(0.5), "kendall", "kind must be one of"),
        (SKEWED, [[1, 0, 0], [0, 1, -0.5], [0, -0.5, 1]], "pearson", "Inputs 1 and 2 .* -0.3679 to 1"),
        (SKEWED, [[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]], "normal", "No variables .* inputs 0, 1 and 2"),
        (SKEWED, [[1, 0.6, 0.6], [0.6, 1, 0], [0.6, 0, 1]], "pearson", "these marginals cannot"),
        ([stats.norm(), stats.t(2)], pair(0.1), "pearson", "input 1 is zero or infinite"),
        ([stats.cauchy(), stats.norm()], pair(0.1), "pearson", "input 0 is zero or infinite"),
        ([stats.norm(), stats.poisson(2)], pair(0.1), "normal", r"marginals\[1\] is discrete"),
        ([stats.norm, stats.norm()], pair(0.1), "normal", r"marginals\[0\] must be one"),
        ([stats.norm([0, 1]), stats.norm()], pair(0.1), "normal", "scalar parameters"),
        (stats.norm(), pair(0.1), "normal", "must be a list"),
    ],
)
def test_what_cannot_be_is_refused(marginals, matrix, kind, words):
    with pytest.raises(ValueError, match=words):
        Correlated(marginals, matrix, kind)
