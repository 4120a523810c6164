"""Training has its own record, so it can learn from episodes that never count."""

import numpy as np
import pytest

from algorithms import CEM, PGAIS
from algorithms.training.record import MAX_BATCHES
from tests.problems import QUICK, SHORT_WALK_TRUTH, assert_agrees, saved, short_walk


@pytest.mark.parametrize(("algorithm", "options"), [(PGAIS, QUICK), (CEM, {"n_proposals": 2})])
def test_episodes_that_only_train_leave_the_estimate_alone(algorithm, options):
    model = algorithm(env=short_walk(), seed=0, **options).learn(total_episodes=125)
    before = model.estimate().to_dict()
    for _ in range(10):
        episodes, weighed, _ = model._draw_batch(250)
        model._learn_from(episodes, weighed)
    model = algorithm.load(saved(model), short_walk())
    assert model.estimate().to_dict() == before
    assert (model.record.n_episodes, model.training_record.n_episodes) == (125, 2_625)
    assert model.schedule.level == model.identity.threshold
    assert_agrees(model.estimate(n_episodes=2_000), SHORT_WALK_TRUTH, precision=0.1)


def test_it_keeps_the_latest_batches_and_counts_all():
    model = CEM(env=short_walk(), seed=0, episodes_per_batch=10).learn(total_episodes=10 * MAX_BATCHES + 55)
    record = CEM.load(saved(model)).training_record
    assert (record.n_batches, record.n_episodes) == (len(model.record.batches), model.record.n_episodes)
    for kept, counted in zip(record.batches, model.record.batches[-MAX_BATCHES:], strict=True):
        assert np.array_equal(kept.scores, counted.scores) and np.array_equal(kept.log_weights, counted.log_weights)
