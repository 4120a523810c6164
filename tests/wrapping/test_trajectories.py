"""Scores of whole trajectories."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from scipy import stats
from stable_baselines3.common.vec_env import SubprocVecEnv

from algorithms import PGAIS, MonteCarlo
from algorithms.training.feature_selection import telling_signals
from benchmarks.problems.suite import running
from benchmarks.problems.truths import running_probability
from rare_gym import ActionNoise, InitialState, ObservationNoise
from rare_gym.wrapping.history import History
from tests.problems import LIGHT, Slider, assert_agrees, counted, pushed


def scored(score=lambda trajectory: trajectory.observations[-1, 0], **keywords):
    return pushed(**{"risk": None, "reduce": "max", "score": score} | keywords)


class Reusing(Slider):
    """Gives the same array and the same info each time, and writes into its control."""

    def reset(self, **keywords):
        self.info = {"position": np.zeros(1)}
        return super().reset(**keywords)[0], self.info

    def step(self, control):
        self.x += control
        self.info["position"][:] = self.x
        control *= 0
        return self.x, 2 * self.x[0], self.x[0] > 20, False, self.info


def place(env, value):
    env.x = value.reshape(1)
    return env.x


def test_the_score_gets_the_true_episode_once_at_its_end():
    seen = []
    disturbances = [InitialState(stats.norm(), place), ObservationNoise(stats.norm()), ActionNoise(stats.norm())]
    env = scored(
        lambda one: seen.append(one) or 7.0, env=Reusing(), controller=lambda obs: obs, disturbance=disturbances
    )
    env.reset(seed=0)
    steps = [env.step([1.0, 0.5, 0.25]) for _ in range(4)]
    assert [step[1:4] for step in steps] == [(0.0, False, False)] * 3 + [(7.0, True, True)]
    (trajectory,) = seen
    positions = [1.0, 2.75, 6.25, 13.25, 27.25]
    assert trajectory.observations.tolist() == [[x] for x in positions]
    assert trajectory.actions[:, 0].tolist() == np.diff(positions).tolist()
    assert trajectory.rewards.tolist() == [2 * x for x in positions[1:]]
    assert [info["position"][0] for info in trajectory.infos] == positions[1:]
    assert trajectory.terminated


def test_observations_that_are_dicts_come_as_a_list():
    def problem():
        space = gym.spaces.Dict({"x": Slider().observation_space})
        env = gym.wrappers.TransformObservation(Slider(), lambda x: {"x": x}, space)
        return scored(lambda one: one.observations[-1]["x"][0], env=env, controller=lambda obs: np.zeros(1))

    assert_agrees(counted(problem), stats.norm.sf(1))


def test_the_recursion_for_steps_running_agrees_with_counting():
    values = np.zeros((200_000, 9))
    for step, noise in enumerate(np.random.default_rng(0).standard_normal((8, len(values)))):
        values[:, step + 1] = 0.6 * values[:, step] + 0.8 * noise
    above = values > 1
    hits = (above[:, 2:] & above[:, 1:-1] & above[:, :-2]).any(axis=1)
    assert abs(hits.mean() - running_probability(0.6, 1.0, 8, 3)) < 4 * stats.sem(hits)


def test_three_steps_running_is_learned():
    model = PGAIS(env=lambda: running(0.6, 2.8, 6), seed=0, **LIGHT).learn(total_episodes=4_000)
    assert_agrees(model.estimate(), running_probability(0.6, 2.8, 6, 3))
    gains = model.policy.standardizer.relevance[1:-4].reshape(-1, 3)  # of the value, the control and the reward
    assert (gains[:, 0] > 10 * gains[:, 1]).all()


def test_the_summary_of_the_past_is_that_of_plain_windows():
    rows = np.random.default_rng(0).standard_normal((30, 2))
    history = History(2)
    history.begin(rows[0])
    for row in rows[1:]:
        history.add(row)
    padded = np.vstack([np.repeat(rows[:1], 2, axis=0), rows])
    windows = np.lib.stride_tricks.sliding_window_view(padded, 3, axis=0)
    found = history.values.reshape(-1, 2).tolist()
    for expected in (rows[-2], rows[-3], rows.max(0), rows.min(0), windows.min(2).max(0), windows.max(2).min(0)):
        assert expected.tolist() in found
    assert History(50).size == 100
    assert History(10_000).size == 0


@pytest.mark.parametrize(
    ("score", "expected"),
    [(lambda highest: highest[:, 2], [2]), (lambda highest: highest[:, [0, 5]].max(axis=1), [0, 5])],
)
def test_only_the_signals_that_explain_the_scores_are_attended_to(score, expected):
    summaries = np.random.default_rng(0).standard_normal((250, 6, 13))
    assert np.flatnonzero(telling_signals(summaries, score(summaries[..., 4]))).tolist() == expected


def cut_short(score=lambda trajectory: trajectory.observations[-1, 0]):
    return TimeLimit(scored(score, horizon=None), 4)


def test_an_episode_that_is_ended_from_outside_is_scored_or_refused():
    assert_agrees(counted(cut_short), stats.norm.sf(1))
    lockstep = gym.vector.VectorWrapper(gym.vector.SyncVectorEnv([cut_short] * 2))
    with pytest.raises(ValueError, match="horizon="):
        counted(lockstep)


def test_in_a_subprocess_too_and_a_nan_is_never_safe():
    def score(trajectory):
        end = trajectory.observations[4, 0]
        return np.nan if end < -2 else end

    venv = SubprocVecEnv([lambda: cut_short(score)], start_method="fork")
    model = MonteCarlo(env=venv, seed=0, episodes_per_batch=1)
    try:
        with pytest.raises(ValueError, match="score is NaN"):
            model.learn(total_episodes=100)
    finally:
        venv.close()
    assert all(-2 <= batch.scores[0] != 0 for batch in model.record.batches)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"risk": lambda *_: 0.0}, "not both"),
        ({"score": None}, "risk=.* or score="),
        ({"score": 3}, "function of a trajectory"),
        ({"reduce": "sum"}, "Leave reduce out"),
    ],
)
def test_wrong_arguments_are_refused_at_once(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        scored(**keywords)


def test_a_score_of_several_numbers_is_no_crash():
    with pytest.raises(ValueError, match="score must be one number"):
        counted(scored(lambda trajectory: trajectory.observations), on_error="bound")


def test_the_summary_makes_no_modes_of_its_own():
    """The last controls are -1 or 1 in every combination, but there is one way to fail."""

    def problem():
        noise = ObservationNoise(stats.norm())
        env = gym.wrappers.TransformObservation(Slider(), np.zeros_like, None)
        return scored(lambda trajectory: 3.0, env=env, controller=np.sign, disturbance=noise)

    assert len(MonteCarlo(env=problem, seed=0).learn(total_episodes=300).failure_modes()) == 1
