"""Every algorithm and option, end to end, against known answers."""

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from scipy import stats

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from algorithms.proposals.defensive.family import NO_DEFENCE
from algorithms.proposals.mixture import Role
from algorithms.proposals.tilt import tilt_samplers
from benchmarks.problems.suite import PROBLEMS
from tests.problems import (
    LIGHT,
    NORMAL_SUM_TRUTH,
    SHORT_WALK_TRUTH,
    Streak,
    assert_agrees,
    drawn,
    light,
    lighter,
    normal_sum,
    short_walk,
    sized,
    thorough,
)

N_FRESH = sized(80_000, 100_000)
RUIN = "AdversarialGamblersRuin-v0"


def test_pendulum(pendulum_run):
    result = pendulum_run.estimate()
    assert_agrees(result, 1.975e-5, precision=0.05)
    assert result.reliable
    assert_agrees(pendulum_run.estimate(n_episodes=5_000), 1.975e-5, precision=0.06)
    assert pendulum_run.estimate() == result


@pytest.mark.parametrize("name", ["discrete", "rp111", "decoy", "fault", thorough("queue"), thorough("wide")])
def test_defaults_solve_the_suite(name):
    episodes = sized({"decoy": 6_000, "wide": 10_000}.get(name, 5_000), 10_000)
    options = {} if name == "wide" else lighter(episodes_per_batch=250)  # as at 10,000 episodes
    result = PGAIS(env=PROBLEMS[name].make, seed=0, **options).learn(total_episodes=episodes).estimate()
    assert_agrees(result, PROBLEMS[name].truth, precision=0.08)


@pytest.mark.parametrize("algorithm", [PGAIS, VBAIS, CEM])
@pytest.mark.parametrize("scout_share", [0.0, 0.1])
def test_a_run_without_defensive_components_is_not_reliable(algorithm, scout_share):
    """It loses the mode behind the decoy, which is most of the probability, and its episodes show nothing."""
    result = algorithm(env=PROBLEMS["decoy"].make, seed=0, scout_share=scout_share).learn(total_episodes=500).estimate()
    assert (NO_DEFENCE.warning in result.warnings) == (scout_share == 0)


@pytest.mark.parametrize("name", ["discrete", thorough("continuous")])
def test_value_based_on_the_pendulums(name):
    assert_agrees(
        VBAIS(env=PROBLEMS[name].make, seed=0, **lighter(episodes_per_batch=250))
        .learn(total_episodes=sized(7_000, 10_000))
        .estimate(),
        PROBLEMS[name].truth,
    )


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (PGAIS, {"n_proposals": 2} | lighter(gradient_steps=10, batch_size=512)),
        (PGAIS, {"defensive": True} | lighter(gradient_steps=10, batch_size=512)),
        (PGAIS, {"baseline": True} | lighter(gradient_steps=10, batch_size=512)),
        (PGAIS, {"preset": "paper", "n_proposals": 2, "defensive": True, "learning_rate": 3e-3, "gradient_steps": 20}),
        (PGAIS, {"preset": "paper", "baseline": True, "defensive": True, "pretrain": False, "gradient_steps": 10}),
        (VBAIS, {"n_proposals": 2, "gradient_steps": 15}),
        (CEM, {"n_proposals": 2}),
        (CEM, {"preset": "paper", "defensive": True}),
    ],
    ids=str,
)
@pytest.mark.parametrize("discrete", [False, thorough(True)])
def test_options(algorithm, options, discrete):
    # One Gaussian for all states cannot cover two sides, and the paper's two proposals often settle on the same one.
    one_sided = "n_proposals" not in options if algorithm is CEM else {"preset", "n_proposals"} <= options.keys()
    env = gym.make(RUIN, target=7) if discrete else short_walk(lower_threshold=30 if one_sided else None)
    options = options if "preset" in options else options | lighter(episodes_per_batch=250)
    model = algorithm(env=env, seed=0, **options).learn(total_episodes=4_000)
    truth = env.unwrapped.exact_probability
    assert_learned(model, truth)
    episodes, rollouts = drawn(model, 2_000)
    if options.get("defensive"):
        nominal_share = model.plan.counts[model.plan.mixture.roles == Role.DEFENSIVE][0] / 2_000
        assert 0.3 < nominal_share <= 0.5 and rollouts.log_weights.max() <= -np.log(nominal_share)
    if options.get("n_proposals"):
        log_ratios = [sampler.log_ratios(episodes, None) for sampler in tilt_samplers(model.policy)]
        assert np.abs(np.diff(log_ratios, axis=0)).mean() > 0.01
    if options.get("baseline"):
        # It is fitted to weights of mean 1, whose mean at the start is that too.
        starts = model.policy.features(episodes.states[episodes.starts])
        assert 0.3 < model.policy.baseline.forward(starts).mean() < 3


def assert_learned(model, truth):
    """So many episodes of the frozen proposal that a fault of a few percent in its weights would show."""
    result = model.estimate(n_episodes=N_FRESH)
    assert_agrees(result, truth, precision=0.03)
    assert result.relative_error**2 * N_FRESH < (1 - truth) / truth / 3  # a third of plain Monte Carlo's variance


@pytest.mark.parametrize("discrete", [thorough(False), True])
def test_published_value_based_method(discrete):
    env = gym.make(RUIN, target=4) if discrete else short_walk(horizon=2, failure_threshold=2.0, lower_threshold=30)
    model = VBAIS(env=env, preset="paper", seed=0, batch_size=128, learning_rate=3e-3).learn(total_episodes=1_200)
    assert len(model.record.batches) == 60
    assert_learned(model, env.unwrapped.exact_probability)
    if discrete:
        stakes = np.arange(1.0, 4.0)
        features = model.policy.features(np.column_stack([stakes, stakes, np.zeros((3, 2))]))
        after_a_win = model.policy.log_q(features, th.ones(1, 1, 3)).exp().detach().numpy()[0]
        exact = ((7 / 3) ** (stakes + 1) - 1) / ((7 / 3) ** 4 - 1)
        # Pre-training left Q at 0.1. Most of the way from there to the truth has been gone.
        assert np.linalg.norm(after_a_win - exact) < 0.2 * np.linalg.norm(0.1 - exact)


def test_preset_is_the_published_settings_and_yields_to_options():
    model = PGAIS(env=short_walk(), preset="paper", elite_fraction=0.3, seed=0)
    assert (model.policy.net_arch, model.learning_rate, model.settings.elite_fraction) == ([32, 32], 3e-4, 0.3)
    model.learn(total_episodes=600)
    terms = np.concatenate([np.exp(batch.log_weights) * (batch.scores > 3) for batch in model.record.batches])
    assert model.record.sizes.tolist() == [200] * 3
    assert model.estimate().probability == pytest.approx(terms.mean())


@pytest.mark.parametrize("algorithm", [PGAIS, VBAIS])
def test_dense_rewards_need_no_state_in_the_observation(algorithm):
    result = algorithm(env=normal_sum, seed=0, **light(algorithm)).learn(total_episodes=3_000).estimate()
    assert_agrees(result, NORMAL_SUM_TRUTH, precision=0.04)


def test_value_based_samples_its_expectation_in_many_dimensions():
    result = VBAIS(env=short_walk(width=5), seed=0, **LIGHT).learn(total_episodes=4_000).estimate()
    assert_agrees(result, SHORT_WALK_TRUTH)


def test_proposals_take_a_mode_each_and_shares_follow_them():
    model = CEM(env=short_walk(lower_threshold=2.5), n_proposals=2, seed=0).learn(total_episodes=8_000)
    means = model.policy.sampler.network.output_bias[:, 1]
    assert means.min() < -1 < 1 < means.max()
    lower_mode = stats.norm.sf(2.5) / (stats.norm.sf(2.5) + stats.norm.sf(3))
    assert model.policy.shares[means.argmin()] == pytest.approx(0.25 + 0.5 * lower_mode, abs=0.03)


def test_long_episodes_are_not_outrun_by_short_ones():
    assert_agrees(MonteCarlo(env=Streak, threshold=2.5, seed=0).learn(total_episodes=10_000).estimate(), 0.3**3)


def test_monte_carlo_has_the_exact_interval():
    result = MonteCarlo(env=short_walk(), seed=0).learn(total_episodes=100_000).estimate()
    assert result.probability == result.n_failures / 100_000
    assert result.interval == pytest.approx(tuple(stats.binomtest(result.n_failures, 100_000).proportion_ci()))
    assert_agrees(result, SHORT_WALK_TRUTH)
