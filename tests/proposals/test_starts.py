"""Choosing an episode's start among reset seeds."""

import itertools
import random
from functools import partial
from statistics import NormalDist

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy import stats
from stable_baselines3.common.vec_env import DummyVecEnv, VecCheckNan

from algorithms import PGAIS, VBAIS, Run
from algorithms.cli import main
from algorithms.proposals.initial_state.starts import LEAST_TRIAL_ELITES, StartPreference, StartSampler
from algorithms.proposals.tabular.chain import Chain
from algorithms.proposals.tabular.transitions import Transitions
from rare_gym.envs.batchable import BatchableEnv
from rare_gym.envs.noise import seeded_uniforms
from tests.problems import CONTINUOUS, QUICK, Drift, assert_agrees, drawn, saved, sized, unbounded


class Launch(gym.Env):
    """A standard normal start, plus one standard normal push."""

    observation_space = action_space = unbounded(1)
    nominal, failure_threshold = stats.norm(), 2.5
    TRUTH = stats.norm.sf(2.5 / np.sqrt(2))
    n_resets = 0

    def place(self, seed):
        return np.array([NormalDist().inv_cdf(random.Random(seed).random())])

    def reset(self, *, seed=None, options=None):
        self.n_resets += 1
        self.x = self.place(seed or 0)
        return self.x.copy(), {}

    def step(self, action):
        return self.x + action, float(self.x[0] + action[0]), True, False, {}


class Unseeded(Launch):
    rng = np.random.default_rng(0)

    def place(self, seed):
        return self.rng.normal(size=1)


class Fragile(Launch):
    """Its reset raises for the lowest 1% of the starts, which a preference would avoid."""

    def place(self, seed):
        if (x := super().place(seed))[0] < stats.norm.ppf(0.01):
            raise RuntimeError("no licence")
        return x


class Stakes(BatchableEnv):
    """Starts at 0, or one time in ten at 2, and adds four rare steps."""

    observation_space, action_space, failure_threshold = unbounded(2), spaces.Discrete(2), 3.5
    TRUTH = 0.9 * 0.05**4 + 0.1 * stats.binom(4, 0.05).sf(1)

    def default_nominal(self):
        return [0.95, 0.05]

    def start(self, seeds):
        return np.column_stack([np.zeros(len(seeds)), 2.0 * (seeded_uniforms(seeds, 1)[:, 0] < 0.1)])

    def advance(self, states, actions):
        states = states + np.column_stack([np.ones(len(states)), actions])
        ended = states[:, 0] >= 4
        return states, states[:, 1] * ended, ended


def has_chosen(model):
    """In its last 125 episodes. Without a choice, these logarithms are zero but for rounding."""
    return np.ptp(model.rollout_buffer.data.last(125).start_log_weights) > 1e-6


@pytest.mark.parametrize("uniform_share", [0.02, 0.5])
def test_chances_are_bounded_and_follow_the_preference(uniform_share):
    preference = StartPreference(3, seed=0)
    preference.uniform_share.fill_(uniform_share)
    probs, log_preferences = np.array([0.6, 0.3, 0.09, 0.01]), np.array([-900.0, 0.0, 3.0, np.nan])
    sets = np.array(list(itertools.product(range(4), repeat=3)))
    chances = StartSampler(preference, 3).chances(log_preferences[sets])
    assert np.allclose(chances.sum(axis=1), 1) and chances.min() >= uniform_share / 3 * (1 - 1e-6)
    kept = np.bincount(sets.ravel(), (probs[sets].prod(axis=1)[:, None] * chances).ravel())
    assert kept[2] > 1.5 * probs[2] and kept[3] > probs[3]


@pytest.mark.parametrize(("algorithm", "options"), [(PGAIS, {"n_proposals": 2, "defensive": True}), (VBAIS, {})])
def test_chosen_starts_are_weighed_and_replay(algorithm, options):
    model = algorithm(env=Launch, start_candidates=6, seed=0, **QUICK, **options).learn(total_episodes=2_000)
    assert_agrees(model.estimate(n_episodes=6_000), Launch.TRUTH, precision=0.04)
    episodes, rollouts = drawn(model, 3_000)
    starts, weights = episodes.states[:, 0], np.exp(rollouts.start_log_weights)
    assert starts.mean() > 0.4 and len(set(episodes.seeds)) == 3_000
    for terms in (weights - 1, weights * starts):
        assert abs(terms.mean()) < 4 * stats.sem(terms)
    assert all(model.replay(failure, Launch()).reproduced for failure in model.failures(5, "weighted"))


def test_it_is_suggested_where_it_would_help_and_a_saved_run_can_take_it_up():
    env = Launch()
    model = PGAIS(env=env, probe=False, seed=0, **QUICK).learn(total_episodes=3_000)
    before = Run.load(saved(model)).estimate()
    assert env.n_resets < 3_100 and "start_candidates=16" in str(before)
    assert "start_candidates" not in " ".join(before.warnings)
    model = PGAIS.load(saved(model), Launch(), start_candidates=16)
    after = model.learn(total_episodes=sized(1_000, 1_500), reset_num_timesteps=False).estimate()
    assert not after.suggestions
    assert_agrees(after, Launch.TRUTH)
    n_fresh = sized(600, 1_000)
    assert model.estimate(n_episodes=n_fresh).effective_sample_size > 0.25 * n_fresh  # without it none gets 0.18


@pytest.mark.parametrize("kind", ["ignores its seed", "does not matter", "was declined"])
def test_it_is_not_suggested_where_the_start(kind):
    class Idle(Launch):
        def step(self, action):
            return self.x, float(1.2 * action[0]), True, False, {}

    env = {"ignores its seed": Unseeded, "does not matter": Idle}.get(kind, Launch)
    model = PGAIS(env=env, probe=False, start_candidates=1 if env is Launch else None, seed=0, **QUICK)
    assert not model.learn(total_episodes=3_000).estimate().suggestions
    assert model._update(model.rng).elite_size > LEAST_TRIAL_ELITES


def test_a_reset_that_ignores_its_seed_is_refused():
    with pytest.raises(ValueError, match="needs a reset that follows its seed"):
        PGAIS(env=Unseeded, start_candidates=4)

    class Restless(Stakes):
        def start(self, seeds):
            return super().start(self.np_random.integers(2**62, size=len(seeds))) + self.np_random.random()

    assert PGAIS(env=Restless)._require_runner().rules.n_starts == 1


@pytest.mark.parametrize("value", [0, 2.5, "many"])
def test_a_bad_number_is_refused(value):
    with pytest.raises((TypeError, ValueError), match="start_candidates"):
        PGAIS(env=Launch, start_candidates=value)


def test_who_chooses_by_default():
    made = PGAIS(env=CONTINUOUS), PGAIS(env=CONTINUOUS, preset="paper"), PGAIS(env=Launch)
    assert [model._require_runner().rules.n_starts for model in made] == [64, 1, 1]


def test_a_fixed_start_is_not_looked_at():
    env = Drift()
    PGAIS(env=env, start_candidates=50, probe=False, threshold=5.0, seed=0, **QUICK).learn(total_episodes=500)
    assert env.n_resets < 600


@pytest.mark.parametrize(
    ("plain", "vector"),
    [
        (Launch, lambda: VecCheckNan(DummyVecEnv([Launch] * 25))),
        (Launch, lambda: gym.wrappers.vector.RecordEpisodeStatistics(gym.vector.SyncVectorEnv([Launch] * 25))),
        (partial(gym.make, CONTINUOUS), lambda: gym.make_vec(CONTINUOUS, 25)),
    ],
)
def test_vector_environments_choose_the_same_starts(plain, vector):
    models = (
        PGAIS(env=plain, n_envs=25, start_candidates=3, seed=0, **QUICK),
        PGAIS(env=vector(), start_candidates=3, seed=0, **QUICK),
    )
    first, second = (model.learn(total_episodes=250).record.batches[-1] for model in models)
    assert has_chosen(models[1])
    assert np.allclose(first.scores, second.scores, atol=1e-3)


@pytest.mark.filterwarnings("ignore:An episode is undecided")
def test_resets_that_raise_keep_their_share():
    model = PGAIS(env=Fragile, start_candidates=4, on_error="bound", seed=0, **QUICK).learn(total_episodes=1_000)
    assert_agrees(model.estimate(n_episodes=5_000), 0.01 + Launch.TRUTH)


def test_the_table_counts_preferred_starts_as_the_nominal_would():
    model = PGAIS(env=Stakes, seed=0, **QUICK).learn(total_episodes=2_500)
    assert (model.rollout_buffer.data.last(250).states[::4, 1] > 0).mean() > 0.6
    assert_agrees(model.estimate(), Stakes.TRUTH)
    counts = Transitions(*(model.policy.tabular.fitted[name] for name in Transitions._fields))
    assert Chain(counts).probability(3.5) == pytest.approx(Stakes.TRUTH, rel=0.3)


def test_the_command_passes_it_on(tmp_path, capsys):
    command = ["estimate", CONTINUOUS, "--episodes", "100", "--start-candidates", "3"]
    main([*command, "--save", str(tmp_path / "run.zip")])
    assert Run.load(tmp_path / "run.zip").settings["start_candidates"] == 3
    assert main([*command, "--algo", "cem"]) == 1
    assert "Leave --start-candidates out" in capsys.readouterr().err
