"""Budgets where an episode is long or slow. The clock is the simulator's own, so nothing here is timed."""

import time

import numpy as np
import pytest
from tqdm.auto import tqdm

from algorithms import PGAIS, MonteCarlo
from algorithms.training import budget
from benchmarks.problems.missions import Well
from tests.problems import QUICK, Drift


@pytest.mark.parametrize("probe", [True, False])
def test_batches_of_long_episodes_are_sized_by_their_steps(probe, monkeypatch):
    monkeypatch.setattr(budget, "BATCH_STEPS", (4_000, 4_000))
    model = MonteCarlo(env=Well(100), seed=0, probe=probe).learn(total_episodes=100)
    assert model.record.sizes.tolist() == [40, 40, 20]
    assert model.estimate(50).n_episodes == 50 and model.plan.counts.sum() == 10


def test_a_batch_size_that_is_given_stands(monkeypatch):
    monkeypatch.setattr(budget, "BATCH_STEPS", (4_000, 4_000))
    assert MonteCarlo(env=Well(100), seed=0, episodes_per_batch=90).learn(total_episodes=90).record.sizes == [90]


def test_a_budget_of_a_few_long_episodes_is_not_overrun():
    assert MonteCarlo(env=Well(1_000), seed=0).learn(total_timesteps=3_000).record.n_steps == 3_000


class Slow(Drift):
    now = 0.0

    def step(self, action):
        Slow.now += self.seconds / self.horizon
        return super().step(action)


@pytest.fixture
def slow(monkeypatch):
    for name in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: Slow.now)
    monkeypatch.setattr(Slow, "now", 0.0)
    monkeypatch.setattr(Slow, "seconds", 3.0, raising=False)
    return Slow


@pytest.mark.parametrize("probe", [True, False])
@pytest.mark.parametrize("seconds", [40, 600])
def test_a_time_limit_counts_the_probes_and_is_met_within_two_episodes(slow, probe, seconds):
    model = PGAIS(env=slow, seed=0, probe=probe, **QUICK).learn(max_seconds=seconds)
    assert model.estimate().stop_reason == "max_seconds" and abs(slow.now - seconds) <= 2 * slow.seconds
    assert len(model.run.failure_store.nominal_paths) >= min(16, model.record.n_episodes)


@pytest.mark.parametrize("limit", [{"total_episodes": 100}, {"total_timesteps": 400}, {"max_seconds": 300}])
def test_the_bar_follows_the_work_within_a_batch(slow, limit, monkeypatch):
    shown, update = [], tqdm.update
    monkeypatch.setattr(tqdm, "update", lambda bar, n: (update(bar, n), shown.append((slow.now, bar.n))))
    MonteCarlo(env=slow, seed=0, n_envs=8).learn(progress_bar=True, **limit)
    seconds, percents = np.array(shown).T
    assert percents[-1] == pytest.approx(100) and np.diff(percents).max() < 3
    assert percents == pytest.approx(100 * (seconds - seconds[0]) / np.ptp(seconds), abs=3)
