"""A simulator's own luck, where `SimulatorNoise` does not serve it."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from algorithms import PGAIS
from rare_gym import ActionNoise, SimulatorNoise
from tests.problems import LIGHT, assert_agrees, learned, pushed, saved, thorough
from tests.serving.test_simulator_noise import Unseeded, Windy

WITHOUT_LUCK = stats.norm.sf(5.5)


def freak_gust(env, chance):
    return 100.0 * (env.np_random.random() < chance)


def gusty(gust, *others, threshold=11.0):
    return pushed(Windy(gust), disturbance=[ActionNoise(stats.norm()), *others], threshold=threshold)


@pytest.mark.parametrize("chance", [1e-6, thorough(1e-7)])
def test_a_run_is_not_reliable_where_the_luck_is_what_is_rare(chance):
    make = partial(gusty, partial(freak_gust, chance=chance))
    model = PGAIS(env=make, seed=0, **LIGHT).learn(total_episodes=6_000)
    result = PGAIS.load(saved(model)).estimate()
    assert result.probability < chance and result.n_episodes == 6_000 > model.record.n_episodes
    assert any("freak_gust, line" in warning and "SimulatorNoise" in warning for warning in result.warnings)


def seeded_by_hand(env, seed):
    env.np_random = np.random.default_rng(seed)
    return 0.0


def with_its_own_generator(env, seed):
    env.rng = np.random.default_rng(seed)
    return 0.0


def own_freak_gust(env):
    return 100.0 * (env.rng.random() < 1e-6)


PLANTS = {
    "seeded by hand": lambda: Windy(partial(freak_gust, chance=1e-6), seeded_by_hand),
    "another generator": lambda: Windy(own_freak_gust, with_its_own_generator),
    "never seeded": lambda: Unseeded(partial(freak_gust, chance=1e-6)),
}


@pytest.mark.filterwarnings("ignore:The same seed")
@pytest.mark.parametrize("name", PLANTS)
def test_luck_is_seen_however_its_generator_was_made(name):
    result = learned(lambda: pushed(PLANTS[name](), threshold=11.0), 6_000)
    assert not result.reliable
    assert any("freak_gust, line" in warning and "Add rare_gym" in warning for warning in result.warnings)


def two_gusts(env, chance):
    return 100.0 * (env.np_random.random(2)[1] < chance)


@pytest.mark.parametrize("chance", [1e-6, 0.0])
def test_a_draw_that_is_not_served_is_looked_at(chance):
    with pytest.warns(UserWarning, match="did not serve"):
        result = learned(partial(gusty, partial(two_gusts, chance=chance), SimulatorNoise(max_draws=1)), 6_000)
    assert result.reliable == (not chance)
    assert any("two_gusts, line" in one and "max_draws=" in one for one in result.warnings) == bool(chance)


def test_with_simulator_noise_that_luck_is_found():
    result = learned(partial(gusty, partial(freak_gust, chance=1e-6), SimulatorNoise()), 8_000)
    assert_agrees(result, 4e-6 + WITHOUT_LUCK)


def test_luck_that_does_not_matter_is_no_fault():
    result = learned(partial(gusty, lambda env: 1e-3 * env.np_random.normal()), 6_000)
    assert_agrees(result, WITHOUT_LUCK)
    assert result.reliable and not result.suggestions


def strong_gust(env):
    return 3 * env.np_random.uniform(-1, 1) + 2 * env.np_random.normal()


def test_near_failures_that_owe_much_to_luck_are_said_to():
    result = learned(partial(gusty, strong_gust, threshold=30.0), 5_000)
    assert not result.reliable
    assert any("owe much" in note and "strong_gust, line" in note for note in result.suggestions)


def test_a_crash_that_far_out_draws_cause_is_no_failure_and_no_error():
    def gust(env):
        if abs(env.np_random.normal()) > 5.5:
            raise OverflowError
        return 0.0

    result = learned(partial(gusty, gust), 5_000)
    assert result.reliable and not result.n_undecided


def test_without_probes_there_is_no_look():
    model = PGAIS(env=partial(gusty, strong_gust), seed=0, probe=False, **LIGHT).learn(total_episodes=2_000)
    assert np.sum(model.record.sizes) == 2_000
