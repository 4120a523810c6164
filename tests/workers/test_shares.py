"""A share of a wave gives the episodes that the whole wave does, so it does not matter how workers divide it."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from algorithms import CEM, PGAIS, VBAIS
from algorithms.run.episodes import Episodes, Wave
from algorithms.simulation.workers.shares import Shares
from benchmarks.problems.fragile import Waiting
from benchmarks.problems.missions import Well
from tests import version_2
from tests.problems import Drift, Streak, thorough
from tests.proposals.test_controls import latched
from tests.proposals.test_modes import SMALL
from tests.proposals.test_tabular import Ledge
from tests.serving.test_simulator_noise import from_anywhere


def wider_when_high(observation):
    return stats.norm(0, 1 + 0.1 * (observation[1] > 0))


@pytest.mark.parametrize(
    ("algorithm", "env", "family"),
    [
        (PGAIS, partial(Waiting, 1e-3, 0), "tilt"),
        (PGAIS, partial(latched, width=5), "controls"),
        (PGAIS, partial(Well, 200), "onset"),
        (PGAIS, Ledge, "tabular"),
        thorough(PGAIS, partial(SMALL, turned=False), "modes"),
        thorough(PGAIS, from_anywhere, "tilt"),
        thorough(PGAIS, version_2.biased, "tilt"),
        thorough(partial(PGAIS, nominal=wider_when_high), Drift, "tilt"),
        thorough(VBAIS, Streak, "tilt"),
        thorough(CEM, Streak, "tilt"),
    ],
)
def test_shares_give_the_episodes_of_the_whole(algorithm, env, family):
    model = algorithm(env=env, seed=0, n_envs=32).learn(total_episodes=375)
    plan, runner = model.plan, model._require_runner()
    rng = np.random.default_rng(0)
    members = np.sort(rng.choice(plan.members(), 32))
    assert family in {plan.mixture.components[member].family for member in members}
    wave = Wave(0, rng.integers(2**31, size=32), np.random.SeedSequence(1), members, is_separable=True)
    first, rest = wave.cut(1)
    whole = runner.play(plan.mixture, [wave]).arrays()
    shared = Episodes.join([runner.play(plan.mixture, [share]) for share in (first, *rest.cut(12))]).arrays()
    for name, values in whole.items():
        np.testing.assert_array_equal(shared[name], values, err_msg=name)


@given(st.lists(st.integers(1, 64), min_size=1, max_size=20), st.integers(1, 40), st.floats(1e-6, 1), st.booleans())
def test_jobs_hold_each_episode_once_and_in_order(sizes, n_workers, step_seconds, may_cut):
    numbers = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    waves = [Wave(int(part[0]), part, np.random.SeedSequence(0), part, is_separable=True) for part in numbers]
    shares = Shares(n_workers)
    shares.step_seconds = step_seconds
    jobs = list(shares.cut(waves, lambda wave: may_cut))
    cut = [wave for job in jobs for wave in job]
    assert np.concatenate([wave.seeds for wave in cut]).tolist() == list(range(sum(sizes)))
    assert all(wave.first_episode == wave.seeds[0] == wave.members[wave.offset] for wave in cut)
    assert 2 * len(jobs) > min(n_workers, sum(sizes)) / 2 if may_cut else len(cut) == len(waves)
