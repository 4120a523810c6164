"""The control variate's arithmetic, on a normal tail that is sampled from a shifted normal."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from algorithms.estimation.control import Control
from algorithms.estimation.estimator import estimate_from
from algorithms.estimation.record import Batch, Record
from algorithms.estimation.tuning import Tuning

LIMIT = 4.0
TRUTH = stats.norm.sf(LIMIT)


def batch(rng, n, offset=0.0, noise=0.0, log_unit=0.0):
    """The surrogate's score is the real one, shifted and with noise of its own."""
    scores = rng.normal(LIMIT, 1, n)
    own = stats.norm.sf(LIMIT - offset, scale=np.hypot(1, noise)) * np.exp(log_unit)
    control = Control(scores + offset + noise * rng.standard_normal(n), np.full(n, own), np.zeros(n))
    return Batch(scores, LIMIT**2 / 2 - LIMIT * scores + log_unit, n, LIMIT, False, control=control)


def record_of(*batches):
    record = Record(LIMIT, False, Tuning())
    record.add(*batches)
    return record


@pytest.mark.parametrize(
    ("offset", "noise"), [(0.0, 0.0), (0.01, 0.0), (-0.03, 0.0), (0.0, 0.05), (0.5, 0.0), (-0.5, 0.0)]
)
def test_any_surrogate_leaves_the_estimate_unbiased_and_its_reliable_intervals_honest(offset, noise):
    rng = np.random.default_rng(0)
    results = [estimate_from(record_of(*(batch(rng, 75, offset, noise) for _ in range(3))), "") for _ in range(400)]
    ratios = np.array([one.probability for one in results]) / TRUTH
    assert abs(ratios.mean() - 1) <= 4 * stats.sem(ratios) + 1e-3
    held = [one.interval[0] <= TRUTH <= one.interval[1] for one in results if one.reliable]
    assert len(held) - sum(held) <= stats.binom.isf(1e-4, len(held), 0.05)
    if abs(offset) + noise <= 0.03:  # about a tenth of the probability is disputed
        assert len(held) > 300
        assert ratios.std() < 0.6 * np.sqrt(np.exp(LIMIT**2) * stats.norm.sf(2 * LIMIT) / TRUTH**2 / 225)


def test_no_disagreement_is_not_no_error():
    """The surrogate is 4% high, and the interval holds the truth in the samples that show nothing of it."""
    rng = np.random.default_rng(1)
    records = [record_of(batch(rng, 200, 0.01)) for _ in range(40)]
    agreeing = [one for one in records if (one.pairs().real == one.pairs().twin).all()]
    assert len(agreeing) > 5
    assert all(estimate_from(one, "").interval[0] < TRUTH for one in agreeing)


@given(st.floats(-400, 5))
def test_the_estimate_scales_with_the_weights(log_unit):
    plain, scaled = (record_of(batch(np.random.default_rng(2), 50, 0.1, 0, one)).mean() for one in (0.0, log_unit))
    assert np.array(scaled[:2]) / np.exp(log_unit) == pytest.approx(plain[:2], rel=1e-9, abs=0)


def test_a_later_batch_has_no_say_in_an_earlier_ones_slopes():
    rng = np.random.default_rng(3)
    first = batch(rng, 40, 0.1)
    assert record_of(first, batch(rng, 40, 2.0)).pairs().slopes[:40] == pytest.approx(record_of(first).pairs().slopes)


def test_a_surrogate_that_misses_most_failures_vouches_for_nothing():
    result = estimate_from(record_of(batch(np.random.default_rng(4), 400, -0.5)), "")
    assert any("of the real failures safe" in one for one in result.warnings)


def test_probability_of_the_surrogates_that_no_twin_reaches_is_noticed_in_a_large_sample_too():
    drawn = batch(np.random.default_rng(6), 2_000)
    result = estimate_from(
        record_of(drawn._replace(control=drawn.control._replace(probabilities=np.full(2_000, 2 * TRUTH)))), ""
    )
    assert result.effective_sample_size > 200
    assert [one[:31] for one in result.warnings] == ["The real episodes did not reach"]


def test_twins_that_disagree_and_fall_short_do_not_raise_the_estimate():
    """Most of what the surrogate has too much lies in weights that no sample of this size shows."""
    rng = np.random.default_rng(7)
    batches = (batch(rng, 400, 0.0, 0.03) for _ in range(100))
    lacking = (one._replace(control=one.control._replace(probabilities=np.full(400, 1.7 * TRUTH))) for one in batches)
    results = [estimate_from(record_of(one), "") for one in lacking]
    assert np.mean([one.probability for one in results]) < 1.1 * TRUTH  # a slope of 1 gives 1.7
    assert sum(not one.interval[0] <= TRUTH <= one.interval[1] for one in results) <= stats.binom.isf(1e-4, 100, 0.05)


def test_a_way_to_fail_that_only_later_batches_have_is_noticed():
    rng = np.random.default_rng(5)
    result = estimate_from(record_of(batch(rng, 200, log_unit=np.log(0.5)), batch(rng, 200)), "")
    assert [one[:14] for one in result.warnings] == ["Early and late"]


@pytest.mark.parametrize(("later", "n_more"), [((75, 42), 33), ((75, 74), 1), ((75, 75), 0)])
def test_a_rounds_warning_stays_until_twice_its_episodes_have_followed(later, n_more):
    rng = np.random.default_rng(8)
    first = batch(rng, 75)._replace(surrogate_warning="A heavy tail (k 0.8). Some advice.")
    record, restored = record_of(first, *(batch(rng, n) for n in later)), record_of()
    restored.restore(record.to_arrays())
    for result in (estimate_from(one, "") for one in (record, restored)):
        assert result.reliable == (not n_more)
        assert all(f"A heavy tail (k 0.8). Going on for {n_more} more" in one for one in result.warnings)
