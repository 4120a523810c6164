"""The twist: its density, when it joins, and what it gains."""

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from scipy import stats

from algorithms import PGAIS, VBAIS
from algorithms.proposals.initial_state.relevance import chances_of_mattering
from algorithms.proposals.twist.sampler import N_CANDIDATES, TwistSampler, lattice
from algorithms.run.episodes import Episodes
from benchmarks.problems.own_draws import Ratchet
from tests.problems import WALK, assert_agrees, saved, thorough


@pytest.fixture(scope="module")
def model():
    return PGAIS(env=Ratchet, seed=0).learn(total_episodes=8_000)


def test_it_joins_and_finds_what_a_shift_cannot(model):
    assert model.policy.twist.has_joined and model.policy.twist.share > 0.5
    assert_agrees(model.estimate(), Ratchet.exact_probability)


def test_a_saved_twist_goes_on_as_it_would_have(model):
    first, second = (PGAIS.load(saved(model), env=Ratchet) for _ in range(2))
    second = PGAIS.load(saved(second), env=Ratchet)
    results = [one.learn(total_episodes=500, reset_num_timesteps=False).estimate() for one in (first, second)]
    assert first.policy.twist.has_joined and results[0].probability == results[1].probability


@pytest.mark.parametrize("algorithm", [thorough(VBAIS)])
def test_it_serves_the_other_method_too(algorithm):
    assert_agrees(algorithm(env=Ratchet, seed=0).learn(total_episodes=10_000).estimate(), Ratchet.exact_probability)


def test_it_stays_out_where_the_step_is_linear(monkeypatch):
    monkeypatch.setattr("algorithms.proposals.specialist.POOR_EFFICIENCY", 2.0)
    twist = PGAIS(env=gym.make(WALK), seed=0).learn(total_episodes=750).policy.twist
    assert "next_try" in twist.fitted and not twist.has_joined


def test_any_candidate_gives_the_same_lattice():
    states = np.array([[0.0, 7.0, 0.0]])
    (points,) = lattice(np.random.default_rng(0).random((1, 5)), states)
    assert np.sort(np.floor(N_CANDIDATES * points), axis=0).T.tolist() == [list(range(N_CANDIDATES))] * 5
    assert lattice(points[[4]], states)[0] == pytest.approx(np.roll(points, -4, axis=0))


def test_its_draws_have_its_density():
    """With any networks, the ratio has a mean of 1 under the nominal, and its inverse undoes the twist."""
    policy = PGAIS(env=Ratchet, seed=0).policy
    twist = policy.twist.average
    twist.gains.fill_(10.0)
    twist.slopes.output_bias.copy_(th.tensor([[1.0, -1.0]]))
    sampler = TwistSampler(twist, policy.standardizer.frozen(), policy.form)
    n, rng = 20_000, np.random.default_rng(0)
    states = np.zeros((n, 4))

    def ratios(draws):
        episodes = Episodes(np.ones(n, dtype=int), states, draws, *[np.empty(0)] * 6)
        return np.exp(sampler.log_ratios(episodes, rng))

    nominal = ratios(rng.standard_normal((n, 3), dtype=np.float32))
    assert abs(nominal.mean() - 1) < 4 * stats.sem(nominal) and nominal.std() > 0.3
    draws = sampler.begin(np.empty((n, 3)), rng)(np.arange(n), states, np.empty(0)).draws
    weighed = np.column_stack([draws, draws**2 - 1]) / ratios(draws)[:, None]
    assert (np.abs(weighed.mean(axis=0)) < 4 * stats.sem(weighed)).all()
    assert (np.abs(draws.mean(axis=0)) > 8 * stats.sem(draws)).any()


def test_held_normals_that_matter_are_told_from_idle_ones():
    rng = np.random.default_rng(0)
    normals = rng.standard_normal((200, 30))
    normals[:, 0] += 1.0
    normals[:, 1] += rng.choice([-1.5, 1.5], 200)
    weights = np.full(200, 1 / 200)
    chances = chances_of_mattering(normals, weights)
    assert chances[:2].min() > 0.99 and chances[2:].mean() < 0.05
    assert chances_of_mattering(normals + 0.25, weights).mean() > 0.9  # where each matters a little, all are kept
