"""Small problems whose answers are known, and the comparison with them."""

import io
import itertools
import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy import stats

from algorithms import PGAIS, VBAIS, MonteCarlo
from rare_gym import ActionNoise, AdversarialWrapper

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
CONTINUOUS, DISCRETE, WALK = "AdversarialPendulumContinuous-v0", "AdversarialPendulumDiscrete-v0", "AdversarialWalk-v0"


def sized(quick, full):
    """The first under `make test`, and the second under `make test-thorough`."""
    return full if os.environ.get("THOROUGH") else quick


def lighter(**options):
    return sized(options, {})


# Where a test is not about how well the defaults learn; and where it needs only some learning, in small batches.
LIGHT = lighter(batch_size=256, gradient_steps=16, episodes_per_batch=250)
QUICK = lighter(batch_size=256, gradient_steps=8)


def thorough(*values):
    """A further case of what another test already covers."""
    return pytest.param(*values, marks=pytest.mark.thorough)


def light(algorithm):
    """VB-AIS needs more updates, for a value to reach the first step."""
    return LIGHT | lighter(episodes_per_batch=125) if algorithm is VBAIS else LIGHT


def assert_agrees(result, truth, precision=0.1, truth_error=0.0):
    """Within four standard errors, which must be small enough for that to mean something."""
    assert result.standard_error <= precision * truth, result
    assert abs(result.probability - truth) <= 4 * np.hypot(result.standard_error, truth_error), (result, truth)


def saved(model):
    file = io.BytesIO()
    model.save(file)
    file.seek(0)
    return file


def short_walk(**kwargs):
    return gym.make(WALK, **{"horizon": 4, "failure_threshold": 3.0} | kwargs)


SHORT_WALK_TRUTH = 2 * stats.norm.sf(3.0)


class Sum(gym.Env):
    """Pays `value(action)` at every step, and shows neither the time nor the total."""

    observation_space = spaces.Box(0.0, 1.0, (1,))

    def __init__(self, action_space, horizon=1, value=np.sum, nominal=None, threshold=None):
        self.action_space, self.horizon, self.value = action_space, horizon, value
        self.nominal, self.failure_threshold = nominal, threshold
        self.steps_taken = self.episodes_ended = 0
        self.seeds, self.actions = [], []

    def observe(self):
        return np.zeros(1, np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        self.seeds.append(seed)
        return self.observe(), {}

    def step(self, action):
        self.t += 1
        self.steps_taken += 1
        self.episodes_ended += self.t >= self.horizon
        self.actions.append(action)
        return self.observe(), float(self.value(action)), self.t >= self.horizon, False, {}


def unbounded(*shape):
    return spaces.Box(-np.inf, np.inf, shape, np.float64)


def normal_sum(horizon=3, threshold=5.0, **kwargs):
    return Sum(unbounded(1), horizon, nominal=stats.norm(), threshold=threshold, **kwargs)


NORMAL_SUM_TRUTH = stats.norm.sf(5 / np.sqrt(3))


class Streak(gym.Env):
    """Counts successes until the first miss, so the failing episodes are the long ones. Truncates at 8."""

    observation_space = spaces.Discrete(9)
    action_space = spaces.Discrete(2)
    nominal = (0.7, 0.3)
    failure_threshold = 5.5
    TRUTH = 0.3**6
    steps_taken = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.run, self.over = 0, False
        return 0, {}

    def step(self, action):
        assert not self.over
        self.steps_taken += 1
        self.run += int(action)
        self.over = action == 0 or self.run == 8
        return self.run, float(action), bool(action == 0), self.run == 8, {}


def enumerate_sum(vectors, horizon, threshold):
    """P(the sum of all category indices > threshold), by convolution."""
    pmf = np.ones(1)
    for probs in itertools.chain.from_iterable([vectors] * horizon):
        pmf = np.convolve(pmf, probs)
    return pmf[np.arange(len(pmf)) > threshold].sum()


class Drift(gym.Env):
    """Pays `gain` times each of four standard normals, and shows the step and the total. P(failure) is sf(1)."""

    observation_space, action_space = unbounded(2), unbounded(1)
    nominal, failure_threshold = stats.norm(), 2.0
    TRUTH = stats.norm.sf(1)

    def __init__(self, gain=1.0, horizon=4):
        self.gain, self.horizon, self.n_resets = gain, horizon, 0

    def observe(self):
        return np.array([self.t, self.total])

    def pay(self, action):
        return self.gain * action[0]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.total, self.n_resets = 0, 0.0, self.n_resets + 1
        return self.observe(), {}

    def step(self, action):
        reward = self.pay(action)
        self.t, self.total = self.t + 1, self.total + reward
        return self.observe(), reward, self.t >= self.horizon, False, {}


class Slider(gym.Env):
    """x' = x + u from 0, for ever."""

    def __init__(self, dtype=np.float64):
        self.observation_space = spaces.Box(-np.inf, np.inf, (1,), dtype)
        self.action_space = spaces.Box(-50, 50, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.zeros(1)
        return self.x.astype(self.observation_space.dtype), {}

    def step(self, control):
        self.x = self.x + control
        return self.x.astype(self.observation_space.dtype), 0.0, False, False, {}


def pushed(env=None, controller=np.zeros_like, disturbance=None, **keywords):
    """By default a Slider that noise alone pushes for four steps, to above 2 with probability sf(1)."""
    keywords = {"risk": lambda obs, *_: obs[0], "reduce": "last", "threshold": 2.0, "horizon": 4} | keywords
    return AdversarialWrapper(env or Slider(), controller, disturbance or ActionNoise(stats.norm()), **keywords)


def counted(env, episodes=1_000, **options):
    return MonteCarlo(env=env, seed=0, **options).learn(total_episodes=episodes).estimate()


def learned(env, episodes=3_000, **options):
    return PGAIS(env=env, seed=0, **LIGHT | options).learn(total_episodes=episodes).estimate()


def drawn(model, n_episodes):
    """A batch of the frozen proposal, and the same as training would get it."""
    episodes, weighed, _ = model._draw_batch(n_episodes)
    return episodes, weighed.rollouts
