"""Starts that are told from their seeds, and chosen without a reset."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS, VBAIS
from algorithms.proposals.initial_state.foresight import Foresight
from tests.problems import QUICK, assert_agrees, drawn, saved, thorough
from tests.proposals.test_starts import Launch, Unseeded, has_chosen


class Seeded(Launch):
    """It starts as Gymnasium's environments do."""

    def place(self, seed):
        gym.Env.reset(self, seed=seed)
        self.np_random.uniform(size=2)
        return self.np_random.normal(size=1)


class Mirrored(Seeded):
    """The same problem, in which every foreseen start is the opposite of the real one."""

    def place(self, seed):
        return -super().place(seed)


class Idle(Seeded):
    def step(self, action):
        return self.x, float(1.2 * action[0]), True, False, {}


def learned(env, algorithm=PGAIS, seed=0, **options):
    return algorithm(env=env, seed=seed, probe=False, **QUICK | options).learn(total_episodes=3_000)


@pytest.mark.parametrize("name", ["CartPole-v1", "MountainCar-v0", "Acrobot-v1", "InvertedDoublePendulum-v5"])
def test_the_starts_of_stock_environments_are_foretold(name):
    env, seeds = gym.make(name), np.random.default_rng(0).integers(2**31, size=350)
    starts = np.array([env.reset(seed=seed)[0] for seed in seeds.tolist()], dtype=np.float64)
    foresight = Foresight(starts.shape[1])
    assert foresight.fit(seeds[:250], starts[:250])
    assert np.median(np.abs(foresight.frozen()(seeds[250:]) - starts[250:]).max(axis=1)) < 0.5 * starts.std(0).max()


@pytest.mark.filterwarnings("error")
def test_noise_is_not_foretold_though_its_seeds_repeat():
    rng = np.random.default_rng(0)
    seeds, starts = rng.integers(2**31, size=100), rng.normal(size=(100, 1))
    assert not Foresight(1).fit(seeds, starts)
    assert not Foresight(1).fit(seeds, np.where(starts > 1, np.finfo(float).max, starts))
    assert not Foresight(1).fit(np.tile(seeds[:30], 10), np.tile(starts[:30], (10, 1)))


@pytest.mark.parametrize("algorithm", [PGAIS, thorough(VBAIS)])
def test_they_are_chosen_without_a_reset_and_weighed_rightly(algorithm):
    env = Seeded()
    model = learned(env, algorithm)
    assert env.n_resets < 3_100
    assert_agrees(model.estimate(), Launch.TRUTH)
    assert not model.estimate().suggestions
    fresh = model.estimate(n_episodes=6_000)
    assert_agrees(fresh, Launch.TRUTH, precision=0.03)
    # One run's effective size varies twofold with the seed.
    others = [learned(Seeded(), algorithm, seed).estimate(n_episodes=6_000) for seed in (1, 2)]
    sizes = [result.effective_sample_size for result in (fresh, *others)]
    assert np.mean(sizes) > 0.2 * 6_000  # without the choice no proposal gets 0.18
    episodes, rollouts = drawn(model, 3_000)
    starts, weights = episodes.states[:, 0], np.exp(rollouts.start_log_weights)
    assert starts.mean() > 0.4 and len(set(episodes.seeds)) == 3_000
    for terms in (weights - 1, weights * starts):
        assert abs(terms.mean()) < 4 * stats.sem(terms)
    assert all(model.replay(failure, Seeded()).reproduced for failure in model.failures(5, "weighted"))


def test_a_wrong_guess_is_no_bias():
    model = PGAIS(env=Mirrored, seed=1, probe=False)
    model.set_parameters(learned(Seeded).get_parameters())
    assert drawn(model, 1_000)[0].states[:, 0].mean() < -0.4
    assert_agrees(model.estimate(n_episodes=30_000), Launch.TRUTH)


@pytest.mark.parametrize("env", [Launch, Unseeded, Idle], ids=["another generator", "no seed", "no gain"])
def test_a_run_that_cannot_gain_chooses_nothing(env):
    model = learned(env)
    assert model.policy.initial_state.foresight.next_trial > 2_000
    assert not has_chosen(model)


def test_a_saved_run_goes_on_choosing_unless_that_is_declined():
    model = learned(Seeded)
    again, declined = (PGAIS.load(saved(model), Seeded, **options) for options in ({}, {"start_candidates": 1}))
    for one in (model, again, declined):
        one.learn(total_episodes=250, reset_num_timesteps=False)
    assert again.estimate().probability == model.estimate().probability
    assert has_chosen(again)
    assert not has_chosen(declined)


def test_a_batch_that_a_crash_cut_off_comes_again_with_the_same_starts():
    class Crashing(Seeded):
        crashes_at = -1

        def step(self, action):
            if self.n_resets == self.crashes_at:
                raise RuntimeError("no licence")
            return super().step(action)

    whole, cut = (learned(Crashing()) for _ in range(2))
    env = cut.problem.env.first_env
    env.crashes_at = env.n_resets + 50
    with pytest.raises(RuntimeError, match="no licence"):
        cut.learn(total_episodes=125, reset_num_timesteps=False)
    resumed = PGAIS.load(saved(cut), Crashing())
    first, second = (one.learn(total_episodes=125, reset_num_timesteps=False).record for one in (whole, resumed))
    assert first.batches[-1].log_weights == pytest.approx(second.batches[-1].log_weights)
    assert np.array_equal(first.batches[-1].scores, second.batches[-1].scores)
