"""A warning is a fact about the episodes and their proposal, and no option or fresh sample clears it."""

import numpy as np
import pytest
from stable_baselines3.common.callbacks import BaseCallback

from algorithms import CEM, PGAIS, Run
from algorithms.estimation.doubts import AS_PUBLISHED
from algorithms.estimation.estimator import estimate_from, lasting_doubts
from tests.estimation.test_diagnostics import mild, record_of
from tests.problems import Drift, saved, short_walk


def one_sided():
    return short_walk(lower_threshold=30)


def later_results(model):
    """Of all that a user may do next with the same proposal."""
    algorithm = type(model)
    yield Run.load(saved(model)).estimate()
    others = {"level_rule": "weighted", "preset": None, "batch_weighting": "scheduled", "probe": False}
    loaded = algorithm.load(saved(model), one_sided(), **others)
    yield loaded.estimate()
    yield loaded.estimate(n_episodes=4_000)
    yield loaded.learn(total_episodes=1_000, reset_num_timesteps=False).estimate()
    for _ in range(2):
        yield loaded.learn(total_episodes=1_000).estimate()
    for parameters in (saved(model), model.get_parameters()):
        heir = algorithm(env=one_sided(), n_proposals=model.settings.n_proposals, seed=1)
        heir.set_parameters(parameters)
        yield heir.learn(total_episodes=1_000).estimate()


@pytest.mark.parametrize(
    "options",
    [
        {"level_rule": "quantile"},
        {"level_rule": "quantile", "n_proposals": 2},
        {"preset": "paper", "n_proposals": 4},
        {"preset": "paper", "level_rule": "weighted"},
    ],
    ids=str,
)
def test_a_proposal_that_was_trained_as_published_is_never_vouched_for(options):
    model = CEM(env=one_sided(), seed=0, **options).learn(total_episodes=3_000)
    assert all(AS_PUBLISHED.warning in result.warnings for result in (model.estimate(), *later_results(model)))


def test_an_option_that_no_episode_has_met_changes_no_verdict():
    model = CEM(env=one_sided(), seed=0).learn(total_episodes=6_000)
    assert model.estimate().reliable
    assert CEM.load(saved(model), level_rule="quantile").estimate() == model.estimate()


def test_a_lost_mode_follows_the_proposal():
    model = CEM(env=one_sided(), seed=0).learn(total_episodes=6_000)
    batches = model.record.batches
    model.run = model._new_run(model.identity)
    # As if the first proposals had found twice as much.
    model.record.add(
        *(one._replace(log_weights=one.log_weights + (i < 28) * np.log(2)) for i, one in enumerate(batches))
    )
    lost = [warning for warning in model.estimate().warnings if "disagree" in warning]
    longer = CEM.load(saved(model), one_sided()).learn(total_episodes=60_000, reset_num_timesteps=False)
    assert set(lost) <= set(longer.estimate().warnings)
    assert lost and all("disagree" in " ".join(result.warnings) for result in later_results(model))


def heavy(index, rng, size):
    return np.minimum(rng.exponential(0.9, size), 7)


@pytest.mark.parametrize(
    ("faulty", "too_little", "enough"),
    [
        (heavy, record_of([1.0] * 20, mild), record_of([1.0] * 40, mild)),
        (
            lambda i, rng, n: mild(i, rng, n) + 0.3 * (i <= 10),
            record_of([1.0] * 80, mild),
            record_of([1.0] * 5, lambda i, rng, n: mild(i, rng, n) + 0.32),
        ),
    ],
    ids=["a heavy tail, by twice the episodes", "a lost mode, by finding it again"],
)
def test_only_evidence_overrules_an_inherited_warning(faulty, too_little, enough):
    earlier = record_of([1.0] * 20, faulty)
    for record in (too_little, enough):
        record.doubt(*lasting_doubts(earlier))
    assert estimate_from(too_little, "").warnings == estimate_from(earlier, "").warnings != ()
    assert estimate_from(enough, "").reliable


def test_a_small_first_run_leaves_no_mark():
    model = CEM(env=one_sided(), seed=0).learn(total_episodes=250)
    assert not model.estimate().reliable and model.learn(total_episodes=6_000).estimate().reliable


def test_another_weighting_hides_nothing():
    model = CEM(env=one_sided(), seed=0).learn(total_episodes=750)
    equal = CEM.load(saved(model), batch_weighting="equal")
    assert equal.estimate().probability != model.estimate().probability
    assert set(Run.load(saved(equal)).estimate().warnings) >= set(model.estimate().warnings) != set()


def test_a_changing_problem_is_not_cleared_by_ceasing_to_look():
    env = Drift()

    class Wear(BaseCallback):
        def _on_step(self):
            env.gain += 1e-4
            return True

    model = PGAIS(env=env, seed=0).learn(total_episodes=250, callback=Wear())
    blind = PGAIS.load(saved(model), env, probe=False)
    for result in (blind.estimate(), blind.estimate(n_episodes=50), blind.learn(total_episodes=50).estimate()):
        assert "problem changed" in result.warnings[0]


def test_an_error_target_alone_ends_a_run_that_can_never_be_reliable():
    model = CEM(env=one_sided(), level_rule="quantile", n_proposals=2, seed=0).learn(target_relative_error=0.05)
    assert (model.stop_reason, model.estimate().warnings) == ("target_relative_error", (AS_PUBLISHED.warning,))
