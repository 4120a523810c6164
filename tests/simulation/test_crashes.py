"""Simulators that raise, or score NaN."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from stable_baselines3.common.vec_env import DummyVecEnv, VecCheckNan

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from algorithms.estimation.doubts import SAME_NOISE
from rare_gym.envs.walk import Walk
from tests.problems import Drift, assert_agrees, counted, lighter

pytestmark = pytest.mark.filterwarnings("ignore:An episode is undecided")
RARE = 1e-6
THRESHOLD, WORST_TENTH = 2 * stats.norm.isf([RARE, RARE / 10])


class Fragile(Drift):
    """Breaks where it would end above `limit`, and stays broken."""

    def __init__(self, limit=WORST_TENTH, nan=False, gain=1.0):
        super().__init__(gain)
        self.limit, self.nan, self.broken, self.closed = limit, nan, False, False

    def step(self, action):
        observation, reward, ended, *rest = super().step(action)
        self.broken |= ended and self.total > self.limit
        if self.broken and not self.nan:
            raise FloatingPointError("the solver diverged")
        return observation, np.nan if self.broken else reward, ended, *rest

    def close(self):
        self.closed = True


class Recovering(Fragile):
    def reset(self, **keywords):
        self.broken = False
        return super().reset(**keywords)


class FragileWalk(Walk):
    def __init__(self):
        super().__init__(4, failure_threshold=THRESHOLD / 2, lower_threshold=1e9)

    def advance(self, states, actions):
        states, rewards, ended = super().advance(states, actions)
        if (rewards > WORST_TENTH / 2).any():
            raise FloatingPointError("the solver diverged")
        return states, rewards, ended


@pytest.mark.parametrize(
    ("algorithm", "env", "threshold"),
    [
        (PGAIS, Fragile, THRESHOLD),
        (partial(VBAIS, **lighter(gradient_steps=15)), partial(Fragile, nan=True), THRESHOLD),
        (CEM, FragileWalk, None),
    ],
)
def test_crashes_on_the_worst_tenth_of_the_failures(algorithm, env, threshold):
    result = (
        algorithm(env=env, threshold=threshold, on_error="bound", seed=0, **lighter(episodes_per_batch=250))
        .learn(total_episodes=6_000)
        .estimate()
    )
    assert_agrees(result, RARE)
    assert result.n_episodes == 6_000 > result.n_failures > result.n_undecided > 0
    assert result.undecided_probability == pytest.approx(RARE / 10, abs=4 * result.standard_error)
    assert result.interval[0] < result.probability - result.undecided_probability
    assert result.interval[0] < RARE < result.interval[1]


@pytest.mark.parametrize("env", [partial(Fragile, 3.0), Recovering(3.0), DummyVecEnv([partial(Recovering, 3.0)] * 3)])
def test_no_episode_is_dropped_and_the_lower_end_leaves_the_undecided_out(env):
    model = MonteCarlo(env=env, on_error="bound", seed=0, probe=False)
    with pytest.warns(UserWarning, match="undecided.*solver diverged") as caught:
        result = model.learn(total_episodes=1_000).estimate()
    assert len(caught) == 1
    sound = MonteCarlo(env=Drift, n_envs=model.problem.env.simulator.width, seed=0).learn(total_episodes=1_000)
    scores = sound.record.to_arrays()["scores"]
    assert (result.n_failures, result.n_undecided) == ((scores > 2).sum(), (scores > 3).sum())
    assert result.undecided_probability == pytest.approx((scores > 3).mean())
    decided = stats.binomtest(result.n_failures - result.n_undecided, 1_000).proportion_ci()
    assert result.interval == pytest.approx((decided.low, sound.estimate().interval[1]))
    assert model.exceedance_curve([4.0]).lower[0] == 0


def test_undecided_episodes_are_saved_replayed_and_reported(tmp_path):
    model = CEM(env=partial(Fragile, 3.0), on_error="bound", seed=0).learn(total_episodes=250)
    model.save(tmp_path / "run")
    loaded = CEM.load(tmp_path / "run", env=partial(Fragile, 3.0))
    assert loaded.estimate().to_dict() == model.estimate().to_dict()
    (episode,) = loaded.failures(1, "undecided")
    assert (episode.undecided, episode.error) == (True, "FloatingPointError: the solver diverged")
    replay = loaded.replay(episode)
    assert replay.reproduced and isinstance(replay.error, FloatingPointError)
    with pytest.warns(UserWarning, match="Not reproduced"):
        assert loaded.replay(episode, Drift()).score > 3
    result = loaded.learn(total_episodes=250, reset_num_timesteps=False).estimate()
    assert result.n_undecided > model.estimate().n_undecided
    assert_agrees(result, Drift.TRUTH, precision=0.15)
    loaded.report(tmp_path / "report.html")
    assert "Undecided" in (tmp_path / "report.html").read_text()


def test_a_broken_environment_is_closed_and_made_again_as_it_was_given():
    made, models = [], []
    for gain in (1.0, 5.0):

        def make():
            made.append(Fragile(3.0, gain=gain))  # noqa: B023
            return made[-1]

        models.append(MonteCarlo(env=make, n_envs=2, on_error="bound", seed=0))
    result = models[0].learn(total_episodes=1_000).estimate()
    assert_agrees(result, Drift.TRUTH)
    assert result.reliable
    assert sum(env.closed for env in made) == len(made) - 4 >= result.n_undecided - 2
    assert not models[0].get_env().envs[0].closed


def test_a_reset_that_raises():
    class Moody(Drift):
        def reset(self, *, seed=None, options=None):
            if seed % 4 == 0:
                raise ConnectionError("no answer")
            return super().reset(seed=seed)

    model = MonteCarlo(env=Moody, nominal=lambda observation: stats.norm(), on_error="bound", seed=0, n_envs=2)
    result = model.learn(total_episodes=200).estimate()
    assert result.n_undecided == pytest.approx(50, abs=4 * (200 * 3 / 16) ** 0.5) and not result.reliable
    assert "upper bound" in result.warnings[0]
    assert model.replay(model.failures(1, "undecided")[0]).reproduced


def test_by_default_the_error_is_raised_with_its_episode_and_the_way_round():
    with pytest.raises(FloatingPointError, match="diverged") as raised:
        counted(partial(Fragile, 3.0))
    assert "reset seed" in raised.value.__notes__[0] and 'on_error="bound"' in raised.value.__notes__[0]


def test_a_mended_simulator_may_go_on():
    model = MonteCarlo(env=partial(Fragile, 4.0), on_error="bound", seed=0).learn(total_episodes=50)
    assert len(model.identity.fingerprint.probes) < 10
    model.set_env(Drift)
    assert model.learn(total_episodes=50, reset_num_timesteps=False).estimate().n_episodes == 100


def test_what_bound_does_not_cover():
    with pytest.raises(ValueError, match="id or a function"):
        MonteCarlo(env=VecCheckNan(DummyVecEnv([Drift])), on_error="bound")
    with pytest.raises(ValueError, match="'raise', 'bound'"):
        MonteCarlo(env=Drift, on_error="skip")
    with pytest.raises(RuntimeError, match="max_episode_steps"):
        counted(gym.Wrapper(Drift(horizon=99)), on_error="bound", max_episode_steps=9)


class SeededOnce(Fragile):
    def __init__(self, seed=0, limit=np.inf):
        super().__init__(limit)
        self.rng = np.random.default_rng(seed)

    def pay(self, action):
        return 0.6 * action[0] + 0.8 * self.rng.normal()


@pytest.mark.filterwarnings("ignore:The same seed")
@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.parametrize(("limit", "n_envs", "has_copies"), [(4.0, 1, True), (np.inf, 8, True), (np.inf, 1, False)])
def test_noise_that_starts_over_in_each_copy_is_no_sample(seed, limit, n_envs, has_copies):
    result = counted(partial(SeededOnce, seed, limit), 600, on_error="bound", n_envs=n_envs)
    assert result.warnings == (SAME_NOISE.warning,) * (has_copies and seed is not None)
