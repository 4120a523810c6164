"""Modes: exact weights whatever is learned, and many ways to fail against closed forms and recursions."""

import io
import math
from functools import partial

import numpy as np
import pytest
import torch as th
from scipy import stats

from algorithms import PGAIS, VBAIS
from algorithms.proposals.modes.clusters import find_clusters
from algorithms.proposals.modes.shrinkage import denoised
from benchmarks.problems.hidden_modes import AnyOfSixteen
from benchmarks.problems.suite import PROBLEMS, Accumulator, Channels
from benchmarks.problems.truths import first_passage_probability
from tests.problems import LIGHT, assert_agrees, drawn, lighter

SMALL = partial(Channels, width=5, horizon=4, turned=True, failure_threshold=2.5)
mostly_modes = partial(PGAIS, **lighter(gradient_steps=2), seed=0)  # the network is of little use here


def test_the_recursion_agrees_with_counting():
    values = np.zeros(400_000)
    passed = np.zeros(len(values), dtype=bool)
    for noise in np.random.default_rng(0).standard_normal((10, len(values))):
        values = 0.9 * values + math.sqrt(0.19) * noise
        passed |= values > 2
    assert abs(first_passage_probability(0.9, 2.0, 10) - passed.mean()) < 4 * stats.sem(passed)


@pytest.mark.parametrize("options", [{}, {"n_proposals": 2, "nominal_share": 0.0}], ids=["defaults", "two, unbounded"])
def test_any_modes_weigh_back_to_the_nominal(options):
    model = PGAIS(env=SMALL, seed=0, scout_share=0, **options).learn(total_episodes=250)
    modes = model.policy.modes
    generator = th.Generator().manual_seed(0)
    for parameter in modes.average.parameters():
        parameter.data += 0.1 * th.randn(parameter.shape, generator=generator) / parameter.shape[-1] ** 0.5
    modes.fitted["scales"] = np.array([0.9, 1.0, 1.0, 1.1, 1.2])
    modes.share.fill_(0.9)
    episodes, rollouts = drawn(model, 60_000)
    assert 1 < modes.map.n_found < len(modes.map.shares)

    weights = np.exp(rollouts.log_weights)
    sums = episodes.draws.reshape(-1, 4, 5).sum(axis=1) / 2
    assert weights.std() > 0.5
    for values, truth in (1, 1), *((column, 0) for column in sums.T), *((column**2, 1) for column in sums.T):
        assert stats.sem(weights * values) < 0.04
        assert abs(np.mean(weights * values) - truth) < 4 * stats.sem(weights * values)


@pytest.mark.thorough
def test_twelve_turned_channels_each_get_a_component():
    problem = PROBLEMS["turned"]
    model = mostly_modes(env=problem.make).learn(total_episodes=10_000)
    assert_agrees(model.estimate(), problem.truth, precision=0.04)
    assert model.estimate().reliable
    assert (model.policy.modes.map.directions @ problem.make()._rotation.T).max(axis=0).min() > 0.95
    assert len(model.failure_modes()) == 12


def test_six_modes_are_found_and_told_apart():
    model = mostly_modes(env=PROBLEMS["six"].make).learn(total_episodes=10_000)
    assert_agrees(model.estimate(), PROBLEMS["six"].truth, precision=0.04)
    assert sorted(mode.example.disturbances.argmax() for mode in model.failure_modes()) == list(range(6))


def test_more_modes_than_the_first_batches_can_show():
    model = mostly_modes(env=AnyOfSixteen).learn(total_episodes=15_000)
    assert_agrees(model.estimate(), AnyOfSixteen.exact_probability, precision=0.05)
    assert model.policy.modes.map.n_found >= 32


class PartlyCalm(Accumulator):
    """Fails where 30 of its 40 normals are all calm; the rest play no part."""

    TRUTH = stats.chi2(30).cdf(10)

    def __init__(self):
        super().__init__(1, 40, 1, -10.0)

    def increments(self, actions):
        return -(actions[:, :30] ** 2).sum(axis=1)


def test_a_calm_that_many_normals_share():
    model = PGAIS(env=PROBLEMS["rp63"].make, seed=0).learn(total_episodes=10_000)
    assert_agrees(model.estimate(), PROBLEMS["rp63"].truth, precision=0.05)
    assert model.estimate().reliable


def test_normals_that_play_no_part_keep_their_spread():
    model = mostly_modes(env=PartlyCalm).learn(total_episodes=14_000)
    assert_agrees(model.estimate(), PartlyCalm.TRUTH, precision=0.05)
    scales = model.policy.modes.map.scales
    assert scales[:30].max() < 0.75 < scales[30:].min()  # halfway between their deviations in failures, 0.5 and 1


def test_value_based_runs_get_modes_too():
    assert_agrees(
        VBAIS(env=SMALL, seed=0, **lighter(gradient_steps=8)).learn(total_episodes=2_000).estimate(),
        SMALL().exact_probability,
    )


class Blurred(Channels):
    """Shows NaN for a channel that is low, scores below zero, and crashes where two channels are high."""

    def __init__(self):
        super().__init__(width=5, horizon=4, failure_threshold=-7.5)

    def advance(self, states, actions):
        states, scores, ended = super().advance(np.nan_to_num(states, nan=-1.0), actions)
        crashed = (states[:, 2:] > 2).sum(axis=1) > 1
        states[:, 2:][states[:, 2:] < -1] = np.nan
        return states, np.where(crashed, np.nan, scores - 10 * ended), ended


def test_missing_readings_and_crashes_leave_the_modes_finite():
    model = PGAIS(env=Blurred, seed=0, on_error="bound", **LIGHT).learn(total_episodes=2_000)
    assert model.estimate().n_undecided
    assert all(np.isfinite(part).all() for part in model.policy.modes.map)
    assert model.policy.modes.share > 0.5


def test_the_specialist_can_be_left_out_but_not_changed_on_loading():
    model = PGAIS(env=SMALL, seed=0, specialist=False).learn(total_episodes=250)
    assert not hasattr(model.policy, "modes")
    assert not hasattr(PGAIS(env=SMALL, preset="paper").policy, "modes")
    model.save(file := io.BytesIO())
    file.seek(0)
    with pytest.raises(ValueError, match="specialist changes the networks' shape"):
        PGAIS.load(file, specialist=True)


@pytest.mark.parametrize("n_clusters", [1, 3, 10])
def test_every_cluster_is_found_without_being_told_their_number(n_clusters):
    rng = np.random.default_rng(0)
    centres = 4.5 * stats.ortho_group.rvs(16, random_state=0)[:n_clusters]
    points = centres.repeat(100, axis=0) + rng.standard_normal((100 * n_clusters, 16))
    found = find_clusters(points, np.full(len(points), 1 / len(points)), np.empty((0, 16)), rng)
    # A spare centre costs a few episodes and a lost one a part of the estimate, so the rule errs towards spares.
    assert len(found.shares) <= 2 * n_clusters
    nearest = np.linalg.norm(found.centres[:, None] - centres, axis=2).argmin(axis=1)
    for index, centre in enumerate(centres):
        own = nearest == index
        assert np.linalg.norm(np.average(found.centres[own], 0, found.shares[own]) - centre) < 2 * math.sqrt(16 / 100)


def test_denoising_quiets_what_is_shared_and_keeps_what_stands_out():
    truth = np.append(np.full(99, 0.2), 3.0)
    values = truth + 0.3 * np.random.default_rng(0).standard_normal(100)
    cleaned = denoised(values, np.full(100, 0.3))
    assert np.std(cleaned[:99] - 0.2) < 0.1
    assert cleaned[99] == pytest.approx(values[99], abs=0.1)
