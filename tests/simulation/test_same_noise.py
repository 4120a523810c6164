"""Simulators that ignore their seeds, and whose noise starts over with each copy or each process."""

from functools import partial

import numpy as np
import pytest

from algorithms import PGAIS, MonteCarlo, Run
from algorithms.estimation.doubts import SAME_NOISE
from tests.problems import Drift, saved
from tests.simulation.test_crashes import SeededOnce

pytestmark = pytest.mark.filterwarnings("ignore:The same seed", "ignore:It could not be checked")


class GlobalNoise(Drift):
    def pay(self, action):
        return 0.6 * action[0] + 0.8 * np.random.normal()


class Coin(Drift):
    """Two of its copies often toss alike for a while."""

    def __init__(self, seed):
        super().__init__(horizon=1)
        self.rng = np.random.default_rng(seed)

    def pay(self, action):
        return action[0] + (self.rng.random() < 0.05)


def learned(env, seed=0, algorithm=MonteCarlo):
    return algorithm(env=env, seed=seed).learn(total_episodes=300)


def is_warned(model):
    return SAME_NOISE.warning in model.estimate().warnings


@pytest.mark.parametrize("algorithm", [MonteCarlo, PGAIS])
@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("is_fixed", [False, True])
def test_merged_runs_with_one_stream_are_no_sample(algorithm, as_function, is_fixed):
    makers = [partial(SeededOnce, 0 if is_fixed else seed) for seed in range(3)]
    models = [learned(make if as_function else make(), seed, algorithm) for seed, make in enumerate(makers)]
    first, second, _ = (model.record.batches[0].scores for model in models)
    assert (np.corrcoef(first, second)[0, 1] > 4 / len(first) ** 0.5) == is_fixed
    assert not any(map(is_warned, models))

    two = Run.merge([saved(model) for model in models[:2]])
    one = Run.load(saved(Run.merge(models[:1])))
    merges = two, Run.load(saved(two)), Run.merge([one, models[2]])
    assert list(map(is_warned, merges)) == [is_fixed] * 3


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_resumed_run_with_one_stream_is_no_sample(as_function, is_fixed):
    first, second = (partial(SeededOnce, 0 if is_fixed else seed) for seed in range(2))
    model = MonteCarlo.load(saved(learned(first if as_function else first())), second if as_function else second())
    assert not is_warned(model)
    assert is_warned(model.learn(total_episodes=300, reset_num_timesteps=False)) == is_fixed


def test_so_is_one_that_makes_its_simulator_anew():
    model = learned(SeededOnce)
    assert not is_warned(model.learn(total_episodes=300, reset_num_timesteps=False))
    model.close()
    assert is_warned(model.learn(total_episodes=300, reset_num_timesteps=False))


def test_one_copy_may_serve_many_runs():
    env = SeededOnce()
    model = learned(env)
    runs = [saved(model), saved(model.learn(total_episodes=300)), learned(env, seed=1)]
    assert not is_warned(Run.merge(runs))


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_script_that_seeds_the_global_generator(is_fixed):
    files = []
    for seed in range(2):
        np.random.seed(0 if is_fixed else seed)
        files.append(saved(learned(GlobalNoise, seed)))
    np.random.seed(0 if is_fixed else 2)
    resumed = MonteCarlo.load(files[0], GlobalNoise).learn(total_episodes=300, reset_num_timesteps=False)
    files[0].seek(0)
    assert is_warned(resumed) == is_warned(Run.merge(files)) == is_fixed


def test_models_that_are_loaded_together_take_the_global_noise_in_turn():
    np.random.seed(0)
    files = [saved(learned(GlobalNoise, seed)) for seed in range(2)]
    models = [MonteCarlo.load(file, GlobalNoise) for file in files]
    assert not is_warned(Run.merge([model.learn(total_episodes=300, reset_num_timesteps=False) for model in models]))


def test_rare_noise_that_agrees_by_chance_is_not_taken_for_one_stream():
    models = [learned(Coin(seed), seed) for seed in range(40)]
    fingerprints = [model.identity.fingerprint for model in models]
    first_plays = [one.plays[0].tobytes() for one in fingerprints if not one.repeatable]
    assert len(set(first_plays)) < len(first_plays)
    assert not is_warned(Run.merge(models, probe=False))
