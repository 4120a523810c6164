"""Training stops where it would save no episodes, and only there."""

import numpy as np
import pytest

from algorithms import PGAIS
from algorithms.estimation.record import Batch, Record
from algorithms.estimation.tuning import Tuning
from algorithms.training.skipping import may_skip
from benchmarks.problems.suite import HalfPlane
from tests.problems import assert_agrees

SIZE = 1_000


def skips(variances, confirming=False, level=0.0):
    """After each of batches whose episodes have these relative variances."""
    record, found = Record(0.0, False, Tuning()), []
    for variance in variances:
        scores = np.where(np.arange(SIZE) < SIZE / (1 + variance), 1.0, -1.0)
        record.add(Batch(scores, np.full(SIZE, -9.0), SIZE, level, False))
        found.append(may_skip(record, confirming))
    return np.array(found)


def test_a_steady_proposal_is_trained_ever_less_but_never_left():
    trained = ~skips(np.ones(80))
    assert trained[:7].all()
    assert 2 <= trained[20:40].sum() <= 4
    assert 2 <= trained[40:].sum() <= 4


def test_training_goes_on_while_it_helps_or_the_level_climbs():
    falling = 20 / np.sqrt(np.arange(1, 41))
    assert not skips(falling).any()
    assert skips(falling, confirming=True)[7:].all()
    assert not skips(np.ones(40), level=-1.0).any()
    assert not skips(np.full(40, 50.0)).any()


@pytest.mark.parametrize("confirming", [False, True])
@pytest.mark.parametrize("odd", [30.0, np.inf], ids=["a heavy weight", "no failure"])
def test_an_odd_batch_is_learned_from(odd, confirming):
    assert skips(np.ones(34), confirming)[30:33].any()
    assert not skips([*np.ones(30), odd, 1, 1], confirming)[30:].any()


def test_a_run_skips_updates_unless_the_user_has_set_its_updates():
    free, fixed = (
        PGAIS(env=HalfPlane, seed=0, gradient_steps=10, **options).learn(total_episodes=10_000)
        for options in ({}, {"episodes_per_batch": 250})
    )
    assert fixed._n_updates == 10 * len(fixed.record.batches)
    assert free._n_updates < 8 * len(free.record.batches)
    assert_agrees(free.estimate(), HalfPlane.exact_probability, precision=0.01)
