"""Edge answers, each warning on a record built to deserve it, and stopping."""

import json
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from algorithms.estimation.estimator import estimate_from
from algorithms.estimation.record import Batch, Record
from algorithms.estimation.tuning import Tuning
from algorithms.training import paper
from algorithms.training.levels import LevelSchedule
from algorithms.training.record import TrainingRecord
from tests.problems import LIGHT, SHORT_WALK_TRUTH, assert_agrees, normal_sum, short_walk, sized, thorough

ALL = [PGAIS, VBAIS, CEM, MonteCarlo]


def record_of(levels, log_weights, size=500):
    """Every episode scores 2, above the threshold of 1."""
    record, rng = Record(1.0, equal_weighting=False, tuning=Tuning()), np.random.default_rng(0)
    for index, level in enumerate(levels):
        record.add(Batch(np.full(size, 2.0), log_weights(index, rng, size) - 12, size, level, False))
    return record


def mild(index, rng, size):
    return rng.normal(0, 0.5, size)


@pytest.mark.parametrize(
    ("record", "words"),
    [
        (record_of([0.5] * 10, mild), "short of the threshold"),
        (record_of([1.0], mild, size=20), "Too few failures"),
        (record_of([1.0], mild, size=100), "effective sample size"),
        (record_of([1.0] * 20, lambda i, rng, n: np.minimum(rng.exponential(0.9, n), 7)), "heavy tail"),
        (record_of([1.0] * 20, lambda i, rng, n: mild(i, rng, n) - 0.2 * (i > 10)), "disagree"),
        (
            record_of([0.1] * 3 + [0.5] + [1.0] * 20, lambda i, rng, n: mild(i, rng, n) - 0.7 * (i > 2)),
            "lost between levels",
        ),
    ],
)
def test_each_warning(record, words):
    result = estimate_from(record, "total_episodes")
    assert not result.reliable
    assert [words in warning for warning in result.warnings] == [True]
    assert "Warning" in str(result)


def test_a_sound_record_is_reliable():
    result = estimate_from(record_of([0.1, 0.5] + [1.0] * 20, mild), "total_episodes")
    assert result.reliable
    assert_agrees(result, np.exp(-12 + 0.125))


def test_level_of_a_wide_action_is_never_hurried_on_few_episodes():
    record = TrainingRecord()
    record.add(np.arange(125.0) / 100, np.zeros(125))
    narrow, wide = (
        LevelSchedule(9.0, 1, 0.2, n_normals=1),
        LevelSchedule(9.0, 1, 0.2, n_normals=32),
    )
    for schedule in (narrow, wide):
        schedule.follow_weight(record, progress=1.0)
    above = [(record.batches[0].scores > schedule.level).sum() for schedule in (narrow, wide)]
    assert above[0] < 15 < 32 <= above[1] <= 33


def test_level_waits_for_a_mode_that_few_episodes_hold():
    rng, record, schedule = (
        np.random.default_rng(0),
        TrainingRecord(),
        LevelSchedule(9.0, 1, 0.2, 1),
    )
    scores = np.concatenate([rng.uniform(1, 2, 100), rng.uniform(5, 6, 400)])
    record.add(scores, np.where(scores < 3, 0.0, -6.0))
    schedule.follow_weight(record, progress=0.0)
    assert 1.5 < schedule.level < 2
    paper.follow_quantile(schedule, SimpleNamespace(owners=np.zeros(500, int), **record.batches[0]._asdict()))
    assert schedule.level > 5


@pytest.mark.parametrize("algorithm", ALL)
def test_no_failure_gives_a_bound_and_advice(algorithm):
    result = algorithm(env=lambda: normal_sum(value=lambda a: 0.0), seed=0).learn(total_episodes=400).estimate()
    assert (result.probability, result.reliable, result.standard_error) == (0, False, np.inf)
    assert result.interval[0] == 0
    assert 1 - 0.025 ** (1 / 400) - 1e-12 <= result.interval[1] < 0.05
    assert "No failure" in result.warnings[0]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["standard_error"] is None


@pytest.mark.parametrize("algorithm", ALL)
def test_probability_one_and_a_common_event(algorithm):
    certain = algorithm(env=short_walk(), threshold=-1, seed=0).learn(total_episodes=400).estimate()
    assert (certain.probability, certain.interval[1], certain.reliable) == (1, 1, True)
    assert certain.interval[0] == pytest.approx(0.025 ** (1 / 400))
    common = algorithm(env=short_walk(), threshold=1.0, seed=0).learn(total_episodes=1_500).estimate()
    assert_agrees(common, 2 * stats.norm.sf(1))
    assert common.reliable


@pytest.mark.parametrize("algorithm", ALL)
@pytest.mark.parametrize("n_episodes", [1, 7])
def test_a_budget_below_one_batch(algorithm, n_episodes):
    result = algorithm(env=short_walk(), threshold=0.7, seed=0).learn(total_episodes=n_episodes).estimate()
    assert (result.n_episodes, result.reliable) == (n_episodes, False)
    assert result.interval[0] <= 2 * stats.norm.sf(0.7) <= result.interval[1]


def test_a_score_that_is_only_zero_or_one():
    result = (
        PGAIS(env=lambda: normal_sum(1, 0.5, value=lambda a: a[0] > 4.5), seed=0, **LIGHT)
        .learn(total_episodes=5_000)
        .estimate()
    )
    assert_agrees(result, stats.norm.sf(4.5))


def test_an_infinite_score_is_a_failure():
    env = normal_sum(2, value=lambda a: np.inf if a[0] > 3 else 0.1 * a[0])
    assert_agrees(
        PGAIS(env=env, seed=0, **LIGHT).learn(total_episodes=2_500).estimate(),
        1 - stats.norm.cdf(3) ** 2,
        precision=0.15,
    )


def test_estimate_before_learning_says_what_to_do():
    with pytest.raises(ValueError, match=r"learn\(\)"):
        PGAIS(env=short_walk()).estimate()


def test_stopping_on_the_error_keeps_coverage():
    results = [
        CEM(env=short_walk(lower_threshold=30), seed=seed).learn(target_relative_error=0.05).estimate()
        for seed in range(sized(40, 60))
    ]
    assert {result.stop_reason for result in results} == {"target_relative_error"}
    assert max(result.relative_error for result in results) <= 0.05
    assert_calibrated(results, SHORT_WALK_TRUTH / 2)


@pytest.mark.parametrize(("algorithm", "n_seeds", "gradient_steps"), [(PGAIS, 30, 5), thorough(VBAIS, 15, 8)])
def test_intervals_hold_as_often_as_they_say(algorithm, n_seeds, gradient_steps):
    options = {"gradient_steps": gradient_steps, "episodes_per_batch": 250, "policy_kwargs": {"net_arch": [16]}}
    env = short_walk(failure_threshold=2.0)
    results = [
        algorithm(env=env, seed=seed, **options).learn(total_episodes=2_000).estimate() for seed in range(n_seeds)
    ]
    assert_calibrated(results, 2 * stats.norm.sf(2))


def assert_calibrated(results, truth):
    """The intervals hold, the errors are as large as is claimed and no larger, and they lean to neither side."""
    n = len(results)
    errors = np.array([(result.probability - truth) / result.standard_error for result in results])
    assert sum(result.interval[0] <= truth <= result.interval[1] for result in results) >= stats.binom(n, 0.95).ppf(
        1e-3
    )
    assert stats.chi2(n).ppf(1e-3) < errors @ errors < stats.chi2(n).isf(1e-3)
    assert abs(errors.mean()) < 4 / np.sqrt(n)
    for result in results:
        width = (result.interval[1] - result.interval[0]) / result.standard_error
        assert 2 * stats.norm.isf(0.025) < width < 2.2 * stats.t.isf(0.025, result.effective_sample_size - 1)


def test_an_error_target_does_not_stop_a_run_that_would_be_unreliable():
    model = CEM(env=short_walk(lower_threshold=30), level_rule="quantile", seed=0)
    with pytest.warns(UserWarning, match="never counts as reliable"):
        result = model.learn(total_episodes=8_000, target_relative_error=0.1).estimate()
    assert (result.stop_reason, result.relative_error < 0.05) == ("total_episodes", True)


def test_stopping_on_time(monkeypatch):
    env = normal_sum()
    monkeypatch.setattr(time, "monotonic", lambda: 0.01 * env.episodes_ended)
    result = PGAIS(env=env, seed=0, probe=False).learn(total_episodes=10**6, max_seconds=3).estimate()
    assert result.stop_reason == "max_seconds"
    assert 300 <= result.n_episodes <= 301
