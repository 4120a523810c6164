import math
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from benchmarks.problems.suite import PROBLEMS
from benchmarks.studies import references
from rare_gym.envs import CLASS_NAMES
from tests.problems import CONTINUOUS, DISCRETE, WALK


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("env_id", CLASS_NAMES)
def test_passes_both_checkers_and_ppo_trains(env_id):
    check_env(gym.make(env_id).unwrapped, skip_render_check=True)
    sb3_check_env(gym.make(env_id))
    assert PPO("MlpPolicy", env_id, n_steps=64, n_epochs=1, seed=0, device="cpu").learn(64).num_timesteps == 64


@pytest.mark.parametrize("torque", [0.0, 0.3, -3.0, 40.0])
def test_pendulum_follows_its_equations(torque):
    env = gym.make(CONTINUOUS)
    (_, angle, speed), _ = env.reset(seed=1)
    for step in range(1, 20):
        control = max(-2, min(2, -speed - math.copysign(math.sqrt(60 * (1 - math.cos(angle))), angle)))
        speed += (15 * math.sin(angle) + 3 * (control + torque)) * 0.1
        angle += speed * 0.1
        speed = max(-8, min(8, speed))
        observation, reward, terminated, _, _ = env.step(np.array([torque]))
        assert observation == pytest.approx([0.1 * step, angle, speed], abs=1e-9)
        assert terminated == (step == 19 or abs(angle) > math.pi / 4)
        assert reward == pytest.approx(abs(angle) if terminated else 0)
        if terminated:
            break


def test_pendulum_starts_are_independent_and_uniform():
    starts, _ = gym.make_vec(DISCRETE, 20_000).reset(seed=0)
    for column, half_width in ((1, math.radians(10)), (2, 0.1)):
        assert stats.kstest(starts[:, column], stats.uniform(-half_width, 2 * half_width).cdf).pvalue > 1e-3
    for first, second in (
        (starts[:, 1], starts[:, 2]),
        (starts[1:, 1], starts[:-1, 1]),
        (starts[1:, 1], starts[:-1, 2]),
    ):
        assert abs(np.corrcoef(first, second)[0, 1]) < 4 / math.sqrt(len(starts))


def test_discrete_nominal_is_the_papers():
    assert gym.make(DISCRETE).unwrapped.nominal == pytest.approx([0.016, 0.30, 0.37, 0.30, 0.016], rel=0.02)


@pytest.mark.parametrize("env_id", CLASS_NAMES)
def test_batched_env_matches_plain_envs(env_id):
    batched, plain = (gym.make_vec(env_id, 6, vectorization_mode=mode) for mode in ("vector_entry_point", "sync"))
    assert np.array_equal(batched.reset(seed=3)[0], plain.reset(seed=3)[0])
    batched.action_space.seed(0)
    first_episode = np.ones(6, dtype=bool)
    while first_episode.any():
        actions = batched.action_space.sample()
        actions = actions / 100 if actions.dtype == np.float32 else actions
        ours, theirs = batched.step(actions), plain.step(actions)
        for index in range(4):
            assert np.allclose(ours[index][first_episode], theirs[index][first_episode])
        first_episode &= ~ours[2]


@pytest.mark.parametrize(
    ("env_id", "truth"),
    [(WALK, 5.733031e-7), ("AdversarialTandemQueue-v0", 8.196332e-9), ("AdversarialGamblersRuin-v0", 5.826437e-8)],
)
def test_exact_probabilities(env_id, truth):
    assert gym.make(env_id).unwrapped.exact_probability == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("kwargs", [{"sigma": 0}, {"horizon": 2.5}, {"dt": float("nan")}])
def test_bad_parameters_are_named(kwargs):
    with pytest.raises(ValueError, match=next(iter(kwargs))):
        gym.make(CONTINUOUS, **kwargs)


def test_rendering_shows_the_pole_and_records(tmp_path):
    env = gym.wrappers.RecordVideo(gym.make(CONTINUOUS, render_mode="rgb_array"), str(tmp_path), disable_logger=True)
    env.reset(seed=0)
    while not env.step(np.array([3.0], np.float32))[2]:
        pass
    coloured = (env.unwrapped.render()[:260] == (213, 60, 40)).all(axis=2)
    assert coloured[:, 200:].sum() > 3 * coloured[:, :200].sum()
    env.close()
    assert next(tmp_path.glob("*.mp4")).stat().st_size > 0
    with gym.make(DISCRETE, render_mode="human") as window:
        window.reset(seed=0)
        assert window.render() is None


def test_problems_need_neither_torch_nor_the_algorithms():
    code = "import sys, rare_gym; sys.exit(bool({'torch', 'algorithms', 'pygame'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("name", references.SIGMAS)
def test_pendulum_references_by_dynamic_programming(name):
    value, error = references.reference(references.SIGMAS[name], 80_000, 201)
    assert error < 0.03 * value
    assert abs(value - PROBLEMS[name].truth) < 4 * error
