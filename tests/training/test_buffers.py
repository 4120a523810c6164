"""What a full buffer keeps."""

import numpy as np
import pytest

from algorithms import PGAIS, VBAIS
from tests.problems import LIGHT, Drift

OPTIONS = LIGHT | {"episodes_per_batch": 250, "probe": False, "buffer_size": 4_000, "threshold": 6.0}


def test_old_failures_outlast_the_other_episodes():
    model = PGAIS(env=Drift, seed=0, **OPTIONS).learn(total_episodes=3_000)
    data = model.rollout_buffer.data
    scores = np.concatenate([batch.scores for batch in model.record.batches])
    n_fair = np.isfinite(data.start_log_weights).sum()
    assert data.n_steps == 4_000 and 250 < n_fair < len(data)
    assert (data.scores[-n_fair:] == scores[-n_fair:]).all()
    earlier = scores[:-n_fair]
    assert (data.scores[:-n_fair] == earlier[earlier > 6.0][n_fair - len(data) :]).all()


@pytest.mark.parametrize(("algorithm", "options"), [(VBAIS, {}), (PGAIS, {"baseline": True})])
def test_a_method_that_learns_from_safe_episodes_keeps_a_fair_sample(algorithm, options):
    model = algorithm(env=Drift, seed=0, **OPTIONS | options).learn(total_episodes=1_500)
    scores = np.concatenate([batch.scores for batch in model.record.batches])
    assert (model.rollout_buffer.data.scores == scores[-1_000:]).all()
