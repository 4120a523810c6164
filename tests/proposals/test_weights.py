"""The weight arithmetic, against direct formulas and against every trajectory of a tiny problem."""

import itertools
import warnings

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from algorithms import PGAIS, VBAIS
from algorithms.estimation.pareto import pareto_k
from algorithms.estimation.record import Batch, Record
from algorithms.estimation.tuning import Tuning
from algorithms.estimation.weights import capped_weights, mixture_log_weights, moments_above, pooled_mean
from algorithms.proposals.defensive.samplers import BurstSampler, DriftSampler
from algorithms.proposals.plan import BatchPlan, allocate
from algorithms.run.episodes import Episodes
from algorithms.training.orders import Stage
from rare_gym.nominal import Layout
from tests.problems import Sum, drawn, enumerate_sum, unbounded

log_weights = st.lists(st.floats(-20, 5), min_size=3, max_size=30).map(np.array)


@given(log_weights, st.floats(-600, 600), st.integers(1, 2))
def test_pooled_mean_is_the_plain_mean_at_any_scale(logs, shift, cut):
    scores = np.arange(len(logs)) % 3 - 0.5
    terms = np.exp(logs) * (scores > 0)
    rows = np.array([moments_above(0, scores[part], logs[part] + shift) for part in (slice(cut), slice(cut, None))])
    mean = pooled_mean(rows, np.ones(2))
    assert mean.value == pytest.approx(terms.mean() * np.exp(shift), rel=1e-9, abs=0)
    assert mean.standard_error / mean.value == pytest.approx(stats.sem(terms) / terms.mean(), rel=1e-6)
    assert mean.effective_size == pytest.approx(terms.sum() ** 2 / (terms**2).sum())


@given(log_weights, st.lists(st.integers(0, 9), min_size=3, max_size=3).filter(any).map(np.array))
def test_mixture_weights_follow_their_formula(logs, counts):
    ratios = np.array([logs, -logs, np.zeros_like(logs)])
    assert np.exp(mixture_log_weights(ratios, counts)) == pytest.approx(
        counts.sum() / (counts @ np.exp(ratios)), rel=1e-9, abs=0
    )


@given(log_weights)
def test_capped_weights_sum_to_one_and_keep_their_order(logs):
    weights = capped_weights(logs - 2000)
    assert weights.sum() == pytest.approx(1)
    assert (np.diff(weights[np.argsort(logs)]) >= 0).all()


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=6).map(np.array), st.integers(1, 999))
def test_allocation_is_exact_and_fair(shares, n):
    counts = allocate(shares, n)
    assert counts.sum() == n
    assert (np.abs(counts - n * shares / shares.sum()) < 1 + 1e-9).all()


def test_batch_coefficients_ignore_the_outcomes():
    def coefficients(seed):
        record, rng = Record(1.0, equal_weighting=False, tuning=Tuning()), np.random.default_rng(seed)
        for level in [0.0, 0.5] + [1.0] * 20:
            record.add(Batch(rng.normal(size=50), rng.normal(size=50), 50, level, False))
        return record.coefficients()

    assert np.array_equal(coefficients(0), coefficients(1))
    assert not coefficients(0)[:4].any()
    assert (np.diff(coefficients(0)[3:]) > 0).all()


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_k_matches_arviz(shape):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    logs = np.log(stats.genpareto(shape).rvs(4000, random_state=0))
    assert pareto_k(logs) == pytest.approx(float(arviz.psislw(logs.copy(), reff=1)[1]), abs=1e-6)


PROBS, HORIZON, THRESHOLD = np.array([0.8, 0.15, 0.0, 0.05]), 3, 5.5
PATHS = np.array(list(itertools.product([0, 1, 3], repeat=HORIZON)))
TRUTH = enumerate_sum([PROBS], HORIZON, THRESHOLD)


def tiny_problem():
    return Sum(spaces.Discrete(4), HORIZON, nominal=PROBS, threshold=THRESHOLD)


def every_episode():
    n = len(PATHS)
    states = np.column_stack([np.zeros(n * HORIZON), np.tile(np.arange(HORIZON), n), (PATHS.cumsum(1) - PATHS).ravel()])
    with np.errstate(divide="ignore"):
        log_probs = np.tile(np.log(PROBS), (n * HORIZON, 1, 1))
    draws = PATHS.reshape(-1, 1).astype(np.float32)
    return Episodes(np.full(n, HORIZON), states, draws, draws, log_probs, PATHS.sum(1).astype(float), *np.zeros((3, n)))


class Sweep:
    """Stands in for a generator, to read off which uniform numbers lead the sampler to which category."""

    def __init__(self, uniform):
        self.uniform = uniform

    def random(self, shape):
        return self.uniform.reshape(shape)

    def standard_normal(self, shape, dtype=float):
        return np.zeros(shape, dtype)


def burst_path_probabilities(onset):
    """Its sampler has a hidden state, so sum over every sequence of calm and burst."""
    total = np.zeros(len(PATHS))
    for bursts in itertools.product([False, True], repeat=HORIZON):
        chances = np.where([False, *bursts[:-1]], 0.6, onset)
        total += np.where(bursts, chances, 1 - chances).prod() * np.where(bursts, 1 / 3, PROBS[PATHS]).prod(axis=1)
    return total


def plan_of(model, n_episodes):
    return BatchPlan(model.policy.mixture(Stage(model.settings, HORIZON, exploring=True)), n_episodes)


def path_probabilities(model, plan, member, episodes):
    """From the sampler alone, by bisection on its uniform number: no density code is involved."""
    n, mixture = len(episodes.states), plan.mixture
    if isinstance(sampler := mixture.components[member].sampler, BurstSampler):
        return burst_path_probabilities(sampler.onset_rate)

    def first_uniform_reaching(category):
        low, high = np.zeros(n), np.ones(n)
        for _ in range(45):
            middle = (low + high) / 2
            draw = mixture.start_wave(np.full(n, member), Sweep(middle))
            reached = draw(np.arange(n), episodes.states, model.problem.nominal, None).draws[:, 0] >= category
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    chosen = PATHS.ravel()
    return (first_uniform_reaching(chosen + 1) - first_uniform_reaching(chosen)).reshape(PATHS.shape).prod(axis=1)


def scramble(model, size=0.3):
    generator = th.Generator().manual_seed(0)
    for parameter in model.policy.sampler.parameters():
        parameter.data += size * th.randn(parameter.shape, generator=generator) / parameter.shape[-1] ** 0.5
    model.policy.standardizer.transform[1] = 1.0
    model.policy.adapted.fill_(True)


@pytest.mark.parametrize("algorithm", [PGAIS, VBAIS])
@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ({"scout_share": 0}, [1.0]),
        ({"scout_share": 0, "n_proposals": 2}, [0.5, 0.5]),
        ({"scout_share": 0, "defensive": True}, [1.0]),
        ({"scout_share": 0, "n_proposals": 3}, [0.66, 0.33, 0.01]),
        ({"scout_share": 0.3, "n_proposals": 2, "defensive": True}, [0.8, 0.2]),
        ({"preset": "paper", "n_proposals": 2}, [0.5, 0.5]),
    ],
    ids=["single", "mixture", "defensive", "unequal", "wide", "paper"],
)
def test_expected_estimate_is_the_truth(algorithm, options, shares):
    model = algorithm(env=tiny_problem(), seed=0, **options)
    scramble(model, 1.0)
    model.policy.shares.copy_(th.tensor(shares))
    plan, episodes = plan_of(model, 13), every_episode()
    terms = np.exp(plan.weigh(episodes, model.rng).rollouts.log_weights) * (episodes.scores > THRESHOLD)
    members = plan.members()
    expected = sum((members == m).mean() * path_probabilities(model, plan, m, episodes) @ terms for m in set(members))
    assert np.ptp(np.log(terms[terms > 0])) > 0.05
    assert expected == pytest.approx(TRUTH, rel=2e-6)  # the networks are float32


def test_partial_weights_are_products_of_the_step_ratios():
    model = PGAIS(env=tiny_problem(), seed=0, n_proposals=2)
    scramble(model)
    rollouts = plan_of(model, 40).weigh(every_episode(), model.rng).rollouts
    partial = rollouts.partial_log_weights.reshape(-1, HORIZON)
    assert np.allclose(rollouts.step_log_weights.reshape(-1, HORIZON).cumsum(1), partial, atol=1e-5)
    assert np.allclose(partial[:, -1], rollouts.log_weights, atol=1e-5)


def test_proposal_from_the_exact_q_has_zero_variance():
    model = VBAIS(env=tiny_problem(), seed=0, scout_share=0, nominal_share=0, policy_kwargs={"net_arch": []})
    table = np.array(
        [
            [[enumerate_sum([PROBS], HORIZON - t - 1, THRESHOLD - total - a) for a in range(4)] for total in range(7)]
            for t in range(HORIZON)
        ]
    ).clip(1e-30)

    def exact_log_q(features):
        q = table[features[..., 1, :].ravel().astype(int), features[..., 2, :].ravel().astype(int)].T
        return np.log(q).astype(np.float32)

    model.policy.standardizer.transform[1] = 1.0
    model.policy.adapted.fill_(True)
    model.policy.sampler.network.frozen = lambda member: exact_log_q
    result = model.estimate(n_episodes=300)
    assert result.n_failures == 300
    assert result.probability == pytest.approx(TRUTH, rel=1e-5)
    assert result.relative_error < 1e-6


@pytest.mark.parametrize(
    ("width", "options"),
    [
        (1, {}),
        (3, {"n_proposals": 2}),
        (12, {"rank": 2}),
        (2, {"scout_share": 0.9}),
        (2, {"tilt": False, "defensive": True}),
    ],
)
def test_continuous_draws_match_their_density(width, options):
    """Whatever the proposal, reweighting must give back the nominal's mass and moments."""
    env = Sum(unbounded(width), 2, nominal=stats.norm(), threshold=0.0)
    model = PGAIS(
        env=lambda: Sum(env.action_space, 2, nominal=env.nominal, threshold=0.0), n_envs=500, seed=0, **options
    )
    scramble(model)
    episodes, rollouts = drawn(model, 12_000)
    weights, sums = np.exp(rollouts.log_weights), episodes.scores / np.sqrt(2 * width)
    assert weights.std() > 0.2
    for values, truth in ((1, 1), (sums, 0), (sums**2, 1)):
        assert stats.sem(weights * values) < 0.05
        assert abs(np.mean(weights * values) - truth) < 4 * stats.sem(weights * values)


def test_a_drift_has_the_correlated_normal_density():
    draws = np.random.default_rng(0).normal(size=(2, 4)).astype(np.float32)
    states = np.column_stack([np.tile(np.arange(4), 2), np.zeros(8)])
    episodes = Episodes(np.array([4, 4]), states, draws.reshape(8, 1), *[None] * 6)
    ratios = DriftSampler(Layout(1, 0, 0), 0.7, 0).log_ratios(episodes, None).reshape(2, 4).sum(axis=1)
    assert ratios == pytest.approx(
        stats.multivariate_normal(cov=np.eye(4) + 0.49).logpdf(draws) - stats.norm.logpdf(draws).sum(1)
    )


def test_a_drift_draws_from_that_density():
    n, rng = 20_000, np.random.default_rng(0)
    draw = DriftSampler(Layout(1, 0, 0), 0.7, 0).begin(rng.standard_normal((n, 1)), rng)
    draws = np.hstack([draw(np.arange(n), None, None).draws for _ in range(4)])
    products = draws[:, :, None] * draws[:, None]
    assert (np.abs(products.mean(axis=0) - np.eye(4) - 0.49) < 4 * stats.sem(products)).all()


def test_a_burst_draws_as_its_enumeration_says():
    draw, n = (
        BurstSampler(Layout(0, 1, 4), 0.3).begin(np.zeros((20_000, 0)), np.random.default_rng(0)),
        20_000,
    )
    paths = np.hstack([draw(np.arange(n), None, every_episode().nominal_log_probs[:1]).draws for _ in range(HORIZON)])
    counts = (paths[:, None] == PATHS).all(axis=2).sum(axis=0)
    assert stats.chisquare(counts, n * burst_path_probabilities(0.3)).pvalue > 1e-3
