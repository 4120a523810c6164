"""Every way to hand over an environment, and the traps that each brings."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper
from scipy import stats
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecCheckNan, VecMonitor, VecNormalize

from algorithms import CEM, PGAIS, VBAIS, MonteCarlo
from algorithms.simulation.simulators.batched import BatchedSimulator
from tests.problems import (
    CONTINUOUS,
    LIGHT,
    NORMAL_SUM_TRUTH,
    WALK,
    Streak,
    Sum,
    assert_agrees,
    light,
    normal_sum,
    short_walk,
    sized,
    thorough,
    unbounded,
)

FOUR = [Streak] * 4
FORMS = {
    "dummy": lambda: DummyVecEnv(FOUR),
    "subproc": lambda: SubprocVecEnv(FOUR, start_method="fork"),
    "normalized": lambda: VecNormalize(VecMonitor(DummyVecEnv(FOUR)), norm_obs=False, clip_reward=0.1),
    "wrapped sb3": lambda: VecCheckNan(DummyVecEnv(FOUR)),
    "no shared memory": lambda: AsyncVectorEnv(FOUR, shared_memory=False, autoreset_mode="SameStep"),
}
for mode in AutoresetMode:
    FORMS[f"sync {mode.name}"] = lambda mode=mode: SyncVectorEnv(FOUR, autoreset_mode=mode)
    FORMS[f"wrapped {mode.name}"] = lambda mode=mode: VectorWrapper(SyncVectorEnv(FOUR, autoreset_mode=mode))
    FORMS[f"async {mode.name}"] = lambda mode=mode: AsyncVectorEnv(FOUR, autoreset_mode=mode)


@pytest.fixture(scope="module")
def reference():
    return CEM(env=Streak, n_envs=4, seed=0).learn(total_episodes=sized(500, 1_500))


def test_four_side_by_side_are_right():
    assert_agrees(
        CEM(env=Streak, n_envs=4, seed=0).learn(total_episodes=1_500).estimate(), Streak.TRUTH, precision=0.15
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_episodes(form, reference):
    env = FORMS[form]()
    model = CEM(env=env, seed=0).learn(total_episodes=sized(500, 1_500))
    env.close()
    assert model.estimate().to_dict() == reference.estimate().to_dict()
    assert np.array_equal(model.failures(1)[0].observations, reference.failures(1)[0].observations)


@pytest.mark.parametrize("form", ["dummy", "subproc", "sync NEXT_STEP"])
def test_plain_environments_are_stepped_only_for_episodes_that_count(form):
    env = FORMS[form]()
    result = MonteCarlo(env=env, seed=0, probe=False).learn(total_episodes=203).estimate()
    assert sum(env.get_attr("steps_taken")) == result.n_steps
    env.close()


def test_batched_path_is_taken_and_is_the_same_problem():
    envs = [CONTINUOUS, lambda: gym.Wrapper(gym.make(CONTINUOUS)), gym.make_vec(CONTINUOUS, 25)]
    models = [MonteCarlo(env=env, n_envs=25, seed=0).learn(total_episodes=100) for env in envs]
    assert [isinstance(model.problem.env.simulator, BatchedSimulator) for model in models] == [True, False, False]
    assert isinstance(PGAIS("MlpPolicy", gym.make(CONTINUOUS)).problem.env.simulator, BatchedSimulator)
    for model in models[1:]:
        assert np.allclose(model.record.batches[0].scores, models[0].record.batches[0].scores)


def doubled_by_patch(env):
    step = env.unwrapped.step
    env.unwrapped.step = lambda action: step(2 * action)
    return env


def changed(env, **attributes):
    for name, value in attributes.items():
        setattr(env.unwrapped, name, value)
    return env


@pytest.mark.parametrize(
    ("env", "truth"),
    [
        (gym.wrappers.TransformReward(short_walk(), lambda reward: 2 * reward), 2 * stats.norm.sf(1.5)),
        (doubled_by_patch(short_walk()), 2 * stats.norm.sf(1.5)),
        (changed(short_walk(), nominal=stats.norm(0, 2)), 2 * stats.norm.sf(1.5)),
        (changed(short_walk(), failure_threshold=1.0), 2 * stats.norm.sf(1.0)),
        (changed(short_walk(), lower_threshold=1.0), stats.norm.sf([1, 3]).sum()),
    ],
)
def test_wrappers_and_changed_parameters_are_never_dropped(env, truth):
    assert_agrees(MonteCarlo(env=env, seed=0).learn(total_episodes=1_500).estimate(), truth)


def test_time_limit_truncates_without_touching_the_return():
    model = PGAIS(env=lambda: gym.wrappers.TimeLimit(normal_sum(horizon=99), 3), seed=0, **LIGHT).learn(
        total_episodes=2_000
    )
    assert_agrees(model.estimate(), NORMAL_SUM_TRUTH)
    assert MonteCarlo(env=gym.make(WALK, max_episode_steps=2)).learn(total_episodes=5).num_timesteps == 10


@pytest.mark.parametrize("wrap", [lambda make: DummyVecEnv([make]), lambda make: SubprocVecEnv([make], "fork")])
def test_returns_stay_float64(wrap):
    env = wrap(lambda: Sum(spaces.Discrete(2), value=lambda a: 1 + 1e-10 * a, nominal=[0.75, 0.25], threshold=1.0))
    assert_agrees(MonteCarlo(env=env, seed=0).learn(total_episodes=600).estimate(), 0.25)
    env.close()


def test_a_function_that_returns_one_instance_is_not_interleaved():
    env = normal_sum()
    assert MonteCarlo(env=lambda: env, seed=0).learn(total_episodes=50).num_timesteps == 150


class Disguised(gym.ObservationWrapper):
    def __init__(self, env, space, disguise):
        super().__init__(env)
        self.observation_space, self.observation = space, disguise


NESTED = spaces.Dict(a=spaces.Tuple([spaces.Discrete(5, start=3), unbounded(2)]), b=spaces.MultiBinary(2))


@pytest.mark.parametrize("algorithm", [PGAIS, thorough(VBAIS)])
@pytest.mark.parametrize(
    ("space", "disguise"),
    [
        (unbounded(3), lambda o: np.array([1e12 + o[0], 1e-9 * o[1], 7.0])),
        (NESTED, lambda o: {"a": (int(o[0]) + 3, 1e6 * o), "b": np.array([0, 1], np.int8)}),
    ],
    ids=["scales", "nested"],
)
def test_observations_of_any_shape_and_scale(algorithm, space, disguise):
    model = algorithm(env=lambda: Disguised(short_walk(), space, disguise), seed=0, **light(algorithm)).learn(
        total_episodes=2_500
    )
    assert_agrees(model.estimate(), 2 * stats.norm.sf(3), precision=0.06)
    assert model.predict(disguise(np.zeros(2)))[0].shape == (1,)
    assert model.predict(model.get_env().reset())[0].shape == (1, 1)


@pytest.mark.parametrize(
    ("env", "words"),
    [
        (Sum(spaces.Dict(a=unbounded(1)), nominal=stats.norm(), threshold=1), "TransformAction"),
        (Disguised(normal_sum(), spaces.Sequence(spaces.Discrete(2)), tuple), "cannot be flattened"),
        (gym.wrappers.NormalizeReward(normal_sum()), "raw return"),
        (VecCheckNan(VecNormalize(DummyVecEnv([normal_sum]))), "raw return"),
        (gym.make("CartPole-v1"), "nominal="),
        (Sum(unbounded(1), nominal=stats.norm()), "threshold="),
        (42, "env must be"),
    ],
)
def test_what_is_not_supported_is_refused(env, words):
    with pytest.raises((ValueError, TypeError), match=words):
        PGAIS(env=env)


def test_an_async_env_that_would_skip_an_action_is_refused():
    env = AsyncVectorEnv([Streak], shared_memory=False)
    with pytest.raises(ValueError, match="shared_memory=True"):
        PGAIS(env=env)
    env.close()


def test_an_endless_episode_raises():
    with pytest.raises(RuntimeError, match="max_episode_steps=50"):
        PGAIS(env=normal_sum(horizon=51), max_episode_steps=50).learn(total_episodes=10)
    assert PGAIS(env=normal_sum(horizon=50), max_episode_steps=50).learn(total_episodes=2).num_timesteps == 100


def test_nan_names_its_episode_and_step():
    env = normal_sum(value=lambda action: np.nan if env.steps_taken == 23 else 0.0)
    with pytest.raises(ValueError, match=r"score is NaN.* episode 7 .*step 2.*on_error"):
        PGAIS(env=env, probe=False).learn(total_episodes=50)


class Doors(gym.Env):
    """Only two of its three actions are open at a time, and which two depends on the seed and the step."""

    observation_space, action_space, failure_threshold = spaces.Discrete(4), spaces.Discrete(3), 2.5

    @staticmethod
    def nominal(shut):
        return np.roll([0.0, 0.5, 0.5], shut) if shut < 3 else None  # after the end there is none

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shut = int(self.np_random.integers(3))
        return self.shut, {}

    def step(self, action):
        if action == self.shut:
            raise ValueError("that door is shut")
        goes_on = action == (self.shut + 1) % 3
        self.shut = int(self.np_random.integers(3)) if goes_on else 3
        return self.shut, float(goes_on), not goes_on, False, {}


@pytest.mark.parametrize("mode", [*AutoresetMode, None])
def test_idle_slots_get_an_action_that_is_valid_in_their_own_state(mode):
    doors = [Doors] * 7
    env = VectorWrapper(SyncVectorEnv(doors, autoreset_mode=mode)) if mode else VecCheckNan(DummyVecEnv(doors))
    assert_agrees(MonteCarlo(env=env, seed=0).learn(total_episodes=1_000).estimate(), 0.5**3)
