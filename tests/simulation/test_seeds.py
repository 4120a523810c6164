"""Reset seeds are a fair sample, and none comes twice."""

import json

import numpy as np
import pytest
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from algorithms import PGAIS, MonteCarlo
from algorithms.simulation.probes import FIRST_SEED
from algorithms.simulation.seeds import ResetSeeds
from rare_gym import BatchableEnv
from tests import version_2
from tests.problems import QUICK, assert_agrees, saved, unbounded

sf = stats.norm.sf


class Scenarios(BatchableEnv):
    observation_space = action_space = unbounded(1)
    nominal, failure_threshold = stats.norm(), 4.0

    def __init__(self, is_hard):
        self.is_hard, self.seeds = is_hard, []

    def start(self, seeds):
        return np.column_stack([2.0 * self.is_hard(seeds), seeds])

    def observe(self, states):
        return states[:, :1]

    def advance(self, states, actions):
        self.seeds += states[:, 1].astype(int).tolist()
        return states, states[:, 0] + actions[:, 0], True


@pytest.mark.parametrize(
    ("is_hard", "share"),
    [(lambda s: s % 8 == 0, 1 / 8), (lambda s: s % 128 == 77, 1 / 128), (lambda s: s // 10**6 % 10 == 3, 0.1)],
    ids=["8", "128", "a high digit"],
)
def test_a_scenario_that_the_seed_chooses(is_hard, share):
    result = PGAIS(env=Scenarios(is_hard), seed=0, **QUICK).learn(total_episodes=6_000).estimate()
    assert_agrees(result, share * sf(2) + (1 - share) * sf(4))


@pytest.mark.parametrize("entropy", range(3))
def test_every_residue_is_as_likely_in_each_place_of_a_row(entropy):
    rows = ResetSeeds().scattered(entropy, 64 * 20_000).reshape(-1, 64)
    assert rows.min() >= 0 and rows.max() < FIRST_SEED
    moduli = [*range(2, 130), 256, 1_000, 1_024]
    chances = [stats.chisquare(np.bincount(seeds % n, minlength=n)).pvalue for seeds in rows.T[[0, 63]] for n in moduli]
    assert min(chances) * len(chances) > 1e-3


CALLS = st.lists(st.tuples(st.integers(0, 2), st.booleans(), st.integers(1, 60_000)), min_size=2, max_size=8)


@given(st.sampled_from([0, 2**30 + 10**6, 1_749_990_000, 1_999_999_000, 2**33]), CALLS)
def test_none_comes_twice_whatever_the_seed_the_kind_and_the_floor(floor, calls):
    stream, parts = ResetSeeds(floor), []
    for entropy, consecutive, n in calls:
        parts.append(stream.consecutive(entropy, n) if consecutive else stream.scattered(entropy, n))
        stream = ResetSeeds(**json.loads(json.dumps(stream.to_header())))
    seeds = np.concatenate(parts)
    assert len(np.unique(seeds)) == sum(n for *_, n in calls)
    assert seeds.min() >= floor and (seeds % 2**31 < FIRST_SEED).all()


def test_two_shuffles_that_would_meet_do_not():
    apart = [ResetSeeds().scattered(entropy, 300_000) for entropy in (0, 1)]
    stream = ResetSeeds()
    together = [stream.scattered(entropy, 300_000) for entropy in (0, 1)]
    assert len(np.intersect1d(*apart)) > 0 == len(np.intersect1d(*together))


def test_a_run_repeats_none_across_resumes_and_changed_options():
    env = Scenarios(lambda seeds: seeds % 2)
    model = PGAIS(env=env, seed=0, probe=False, **QUICK).learn(total_episodes=500)
    for options in ({"start_candidates": 1}, {"seed": 1}, {"seed": 0, "start_candidates": 3}):
        model = PGAIS.load(saved(model), env, **options).learn(total_episodes=500, reset_num_timesteps=False)
        model.estimate(n_episodes=100)
    assert len(set(env.seeds)) == len(env.seeds) == 2_300


def test_a_run_of_version_2_goes_on_beyond_its_own_seeds():
    model = PGAIS.load(version_2.FIXTURES / "starts_v2.zip", version_2.pendulum)
    old = [failure.seed for failure in model.failures(2_000)]
    assert model._draw_batch(500)[0].seeds.min() > max(old)


class OneSeed(VectorEnv):
    """Takes one seed, and gives its slots the next ones."""

    num_envs, nominal, failure_threshold = 8, stats.norm(), 4.0
    single_observation_space = single_action_space = unbounded(1)
    observation_space = action_space = batch_space(unbounded(1), 8)
    metadata = {}  # noqa: RUF012

    def __init__(self):
        self.given = []

    def reset(self, *, seed=None, options=None):
        self.given.append(seed)
        self.heights = 9.0 * ((seed + np.arange(8)) % 16 == 0) + 9.0 * (seed % 4 == 1)
        return np.zeros((8, 1)), {}

    def step(self, actions):
        return np.zeros((8, 1)), self.heights + 0 * actions[:, 0], np.ones(8, bool), np.zeros(8, bool), {}


def test_a_vector_environment_that_takes_one_seed():
    env = OneSeed()
    model = MonteCarlo(env=env, seed=0, probe=False).learn(total_episodes=20_000)
    assert np.diff(env.given).min() >= 8
    assert stats.chisquare(np.bincount(np.array(env.given) % 16)).pvalue > 1e-3
    assert all(any(0 <= failure.seed - seed < 8 for seed in env.given) for failure in model.failures(20))
