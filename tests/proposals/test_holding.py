"""Disturbances that are drawn once an episode."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from rare_gym import ActionNoise, AdversarialWrapper, Disturbance, InitialState, ObservationNoise, check_problem
from tests.problems import LIGHT, QUICK, Slider, assert_agrees, drawn, pushed, saved, sized, thorough

SHIFTS = np.array([0.0, 1.0, 4.0])
SHIFT_PROBS = [0.9, 0.099, 0.001]


class Shift(Disturbance):
    """Adds one of SHIFTS in all, over `horizon` steps."""

    def __init__(self, once_per_episode=True, horizon=4):
        super().__init__(SHIFT_PROBS, once_per_episode)
        self.horizon = horizon

    def disturb_action(self, action, value):
        return action + SHIFTS[value] / self.horizon


def place(env, value):
    env.unwrapped.x = np.full(1, value)
    return env.unwrapped.x


def steady(horizon):
    """Ends at a standard normal plus a shift, whatever the horizon."""
    disturbances = [ActionNoise(stats.norm(0, 1 / horizon), once_per_episode=True), Shift(horizon=horizon)]
    return pushed(disturbance=disturbances, horizon=horizon, threshold=4.5)


def mixed():
    """A start and a held shift, with noise at each of four steps. The start shares the noise's distribution object."""
    normal = stats.norm()
    return pushed(disturbance=[ActionNoise(normal), Shift(), InitialState(normal, place)], threshold=8.0)


STEADY_TRUTH = stats.norm.sf(4.5 - SHIFTS) @ SHIFT_PROBS
MIXED_TRUTH = stats.norm.sf((8.0 - SHIFTS) / np.sqrt(5)) @ SHIFT_PROBS


@pytest.mark.parametrize(("algorithm", "options"), [(PGAIS, QUICK), thorough(VBAIS, QUICK), (CEM, {})])
def test_later_steps_cost_no_accuracy(algorithm, options):
    short, long = (
        algorithm(env=partial(steady, horizon), seed=0, **options).learn(total_episodes=2_000)
        for horizon in (1, sized(4, 8))
    )
    assert long.estimate().n_steps == sized(8_000, 16_000) and long.rollout_buffer.data.n_steps == 2_000
    assert_agrees(long.estimate(n_episodes=3_000), STEADY_TRUTH, precision=0.2)
    assert np.allclose(short.record.batches[1].log_weights, long.record.batches[1].log_weights, atol=1e-3)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (PGAIS, QUICK | {"n_proposals": 2, "defensive": True}),
        (VBAIS, QUICK),
        (CEM, {}),
    ],
    ids=["pg", "vb", "cem"],
)
def test_held_values_beside_changing_ones(algorithm, options):
    model = algorithm(env=mixed, seed=0, **options).learn(total_episodes=2_000)
    assert_agrees(model.estimate(n_episodes=4_000), MIXED_TRUTH)
    episodes, rollouts = drawn(model, 500)
    starts = episodes.draws[:, 1].reshape(500, 4)
    assert starts[:, 0].mean() > 0.5
    assert abs(starts[:, 1:].mean()) < 4 / np.sqrt(1_500)
    assert rollouts.draws.shape[1] == 1


@pytest.mark.parametrize("make", [mixed, partial(steady, 3)], ids=["mixed", "steady"])
def test_the_paper_preset_holds_them_too(make):
    options = {"preset": "paper", "pretrain": False, "gradient_steps": 10, "defensive": True}
    model = PGAIS(env=make, threshold=2.5, seed=0, **options).learn(total_episodes=600)
    truth = stats.norm.sf((2.5 - SHIFTS) / (np.sqrt(5) if make is mixed else 1)) @ SHIFT_PROBS
    assert model.policy.adapted and model.policy.form.held is not None
    assert_agrees(model.estimate(n_episodes=4_000), truth, precision=0.2)


def test_a_failure_shows_the_value_that_held_and_counts_it_once():
    model = MonteCarlo(env=mixed, threshold=3.0, seed=0).learn(total_episodes=200)
    for failure in model.failures(5, "weighted"):
        noise, shift, start = failure.disturbances.T
        assert np.ptp(shift) == np.ptp(start) == 0
        assert failure.score == pytest.approx(start[0] + noise.sum() + SHIFTS[int(shift[0])])
        expected = stats.norm.logpdf([*noise, start[0]]).sum() + np.log(SHIFT_PROBS[int(shift[0])])
        assert failure.log_likelihood == pytest.approx(expected)
        assert model.replay(failure).reproduced


@pytest.mark.parametrize("make", [mixed, partial(steady, 3)], ids=["mixed", "steady"])
def test_a_saved_run_goes_on_alike_and_predicts_one_value_an_episode(make):
    model = PGAIS(env=make, seed=0, **QUICK).learn(total_episodes=375)
    loaded = PGAIS.load(saved(model), make)
    for one in (model, loaded):
        one.learn(total_episodes=250, reset_num_timesteps=False)
    assert np.array_equal(model.record.batches[-1].log_weights, loaded.record.batches[-1].log_weights)

    alone, observation = PGAIS.load(saved(model)), make().reset(seed=0)[0]
    first, state = alone.predict(observation)
    second, state = alone.predict(observation, state)
    fresh, _ = alone.predict(observation, state, episode_start=np.array([True]))
    held = make().once_per_episode
    assert np.array_equal(first == second, held) and (first != fresh)[held].any()


def test_a_nominal_that_ties_held_values_to_others_is_drawn_at_every_step():
    def make():
        return pushed(disturbance=[ActionNoise(stats.norm()), InitialState(stats.norm(), place)], threshold=7.0)

    model = PGAIS(env=make, nominal=stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]]), seed=0, **QUICK)
    assert_agrees(model.learn(total_episodes=2_500).estimate(), stats.norm.sf(7 / np.sqrt(5 + 1.6)))


def test_a_wrapper_that_starts_the_problem_again_gets_fresh_values():
    class Twice(gym.Wrapper):
        def reset(self, **keywords):
            self.again = True
            return self.env.reset(**keywords)

        def step(self, action):
            observation, reward, terminated, truncated, info = self.env.step(action)
            if self.again:
                self.again = False
                return self.env.reset()[0], reward, False, False, {}
            return observation, reward, terminated, truncated, info

    def make():
        return Twice(pushed(disturbance=InitialState(stats.norm(), place), horizon=1, threshold=2.0))

    result = PGAIS(env=make, seed=0, **QUICK).learn(total_episodes=2_000).estimate()
    assert_agrees(result, stats.norm.sf(2 / np.sqrt(2)))


def test_a_switching_controller_is_tilted_beside_a_held_value():
    def make():
        disturbances = [InitialState(stats.norm(0, 0.5), place), ObservationNoise(stats.laplace(0, 0.5))]
        return pushed(None, lambda seen: -0.5 * np.sign(seen), disturbances, threshold=1.2, horizon=2)

    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.5, 2_000_000)
    for _ in range(2):
        x -= 0.5 * np.sign(x + rng.laplace(0, 0.5, len(x)))
    model = PGAIS(env=make, seed=0, **QUICK).learn(total_episodes=1_500)
    assert model.policy.controls.active
    assert_agrees(model.estimate(n_episodes=4_000), (x > 1.2).mean(), truth_error=stats.sem(x > 1.2))


def test_the_controller_first_sees_the_applied_state_whatever_the_order():
    seen, applied = [], []
    start = InitialState(stats.norm(), lambda env, value: applied.append(value) or place(env, value))
    env = pushed(None, lambda obs: seen.append(obs[0]) or np.ones(1), [ObservationNoise(stats.norm()), start])
    env.reset(seed=0)
    observations = [env.step(np.array([0.25, value]))[0][0] for value in (5.0, -9.0)]
    assert (seen, applied, observations) == ([5.25, 6.25], [5.0], [6.0, 7.0])


def test_a_rare_start_is_found():
    env = partial(pushed, disturbance=InitialState(stats.expon(), place), horizon=2, threshold=14.0)
    assert_agrees(PGAIS(env=env, seed=0, **LIGHT).learn(total_episodes=3_000).estimate(), np.exp(-14.0))


@pytest.mark.parametrize("returned", [None, np.zeros(2), (np.zeros(1), {}), "x"], ids=repr)
def test_apply_must_return_the_observation(returned):
    env = pushed(disturbance=InitialState(stats.norm(), lambda env, value: returned))
    with pytest.raises(ValueError, match="apply must return the first observation"):
        MonteCarlo(env=env, on_error="bound").learn(total_episodes=10)
    assert "apply must return" in str(check_problem(env, verbose=False))


def test_apply_must_be_a_function():
    with pytest.raises(TypeError, match="apply must be a function"):
        AdversarialWrapper(Slider(), np.zeros_like, InitialState(stats.norm(), np.zeros(1)), lambda obs, *_: obs[0])
