"""A function of uncertain inputs, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS, MonteCarlo
from benchmarks.problems.suite import PROBLEMS
from rare_gym import LimitState, check_problem
from tests.problems import LIGHT, assert_agrees, counted, saved

NORMALS = [stats.norm()] * 3


def test_correlated_load_and_resistance():
    problem = PROBLEMS["beam"]
    model = PGAIS(env=problem.make(), seed=0, **LIGHT).learn(total_episodes=5_000)
    assert_agrees(model.estimate(), problem.truth)
    (resistance, load), *_ = model.failures(1)[0].disturbances
    assert resistance < load
    assert model.replay().reproduced


@pytest.mark.parametrize(
    ("nominal", "truth"),
    [
        (NORMALS, stats.norm.sf(1 / np.sqrt(3))),
        (stats.expon(), np.exp(-1)),
        (stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 2]]), stats.norm.sf(1 / 2)),
        ([stats.bernoulli(0.5), stats.bernoulli(0.5)], 0.25),  # a margin of exactly 0 is safe
    ],
)
def test_a_batch_gives_what_its_rows_give(nominal, truth):
    shapes = []

    def margin(x):
        shapes.append(x.ndim)
        x *= -1  # it may write into its argument
        return 1 + x.sum(axis=-1)

    for vectorized in (False, True):
        shapes.clear()
        env = LimitState(margin, nominal, vectorized)
        model = MonteCarlo(env=env, seed=0, n_envs=100).learn(total_episodes=1_000)
        assert_agrees(model.estimate(), truth)
        assert set(shapes) == {1 + vectorized}
        assert all(failure.disturbances.sum() > 1 for failure in model.failures())
        assert check_problem(env, verbose=False).ok


@pytest.mark.filterwarnings("ignore:An episode is undecided")
def test_g_is_called_once_an_episode_even_where_it_crashes():
    calls = []

    def margin(x):
        calls.append(x)
        if x[1] > 1:
            raise ArithmeticError("no convergence")
        return 1 - x[0]

    result = counted(LimitState(margin, NORMALS), on_error="bound", probe=False)
    assert_agrees(result, 1 - stats.norm.cdf(1) ** 2)
    assert len(calls) == result.n_episodes


@pytest.mark.parametrize(
    ("g", "vectorized", "words"),
    [
        (lambda x: 1 - x, False, "return the least"),
        (lambda x: x[0] > 1, False, "below 0 at a failure"),
        (lambda x: None, False, "below 0 at a failure"),
        (lambda x: 1 - x[0], True, r"x\[:, 0\]"),
        (lambda x: 1 - x.sum(), True, "one number for each row"),
        (lambda x: 1 - x, True, "one number for each row"),
        (lambda x: 9 - x[:, 0] - np.linalg.norm(x), True, "an axis"),
        (lambda x: 9 - x[:, 0] - x.max(), True, "an axis"),
        (lambda x: 1 - x[:, 0] if x[:, 1] > 0 else x[:, 0], True, "any number of rows"),
    ],
)
def test_a_wrong_g_is_refused_before_any_episode_counts(g, vectorized, words):
    model = PGAIS(env=LimitState(g, NORMALS, vectorized), on_error="bound")
    with pytest.raises(ValueError, match=words):
        model.learn(total_episodes=100)
    assert not model.record.batches
    assert not check_problem(LimitState(g, NORMALS, vectorized), verbose=False).ok


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"g": 3}, "g must be a function"),
        ({"nominal": [0.5, 0.5]}, "scipy.stats"),
        ({"nominal": []}, "scipy.stats"),
        ({"nominal": lambda observation: stats.norm()}, "scipy.stats"),
        ({"names": ["a", "b"]}, "3 strings"),
        ({"names": "abc"}, "3 strings"),
    ],
)
def test_wrong_arguments_are_refused_at_once(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        LimitState(**{"g": np.sum, "nominal": NORMALS} | arguments)


def test_a_run_resumes_with_the_same_g_made_anew_and_with_no_other():
    def problem(capacity):
        return LimitState(lambda x: capacity - x.sum(), NORMALS)

    model = MonteCarlo(env=problem(1), seed=0).learn(total_episodes=100)
    resumed = MonteCarlo.load(saved(model), env=problem(1)).learn(total_episodes=100, reset_num_timesteps=False)
    assert resumed.estimate().n_episodes == 200
    with pytest.raises(ValueError, match="another simulator"):
        MonteCarlo.load(saved(model), env=problem(1.1))
