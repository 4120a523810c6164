"""The validation suite: problems whose answers are known without any of our estimators."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import integrate, special, stats

import rare_gym
from benchmarks.problems.truths import first_passage_probability, running_probability
from rare_gym import BatchableEnv

DISCRETE, CONTINUOUS = "AdversarialPendulumDiscrete-v0", "AdversarialPendulumContinuous-v0"


class Accumulator(BatchableEnv):
    """Adds up something at each step, and scores the totals at the end. Observation: the step and the totals."""

    def __init__(self, horizon: int, width: int, n_totals: int, failure_threshold: float) -> None:
        self._horizon, self._n_totals, self.failure_threshold = horizon, n_totals, failure_threshold
        self.observation_space = spaces.Box(-np.inf, np.inf, (1 + n_totals,), np.float64)
        self.action_space = spaces.Box(-np.inf, np.inf, (width,), np.float64)

    def default_nominal(self) -> Any:
        return stats.norm()

    def increments(self, actions: np.ndarray) -> np.ndarray:
        return actions / math.sqrt(self._horizon)

    def score(self, totals: np.ndarray) -> np.ndarray:
        return totals[:, 0]

    def start(self, seeds: np.ndarray) -> np.ndarray:
        return np.zeros((len(seeds), 1 + self._n_totals))

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states = states + np.column_stack([np.ones(len(states)), self.increments(actions)])
        ended = states[:, 0] >= self._horizon
        return states, np.where(ended, self.score(states[:, 1:]), 0.0), ended


class RP54(Accumulator):
    """From the otbenchmark set: one step of 20 exponentials, whose sum must stay under 8.951."""

    exact_probability = stats.gamma(20).cdf(8.951)

    def __init__(self) -> None:
        super().__init__(1, 20, 1, -8.951)

    def default_nominal(self) -> Any:
        return stats.expon()

    def increments(self, actions: np.ndarray) -> np.ndarray:
        return -actions.sum(axis=1)


class RP111(Accumulator):
    """From the otbenchmark set: abs(x1 x2) > 12.5, with four modes. The product has density K0(|x|) / pi."""

    exact_probability = 2 / math.pi * integrate.quad(special.k0, 12.5, 80, epsabs=0)[0]

    def __init__(self) -> None:
        super().__init__(1, 2, 1, 12.5)

    def increments(self, actions: np.ndarray) -> np.ndarray:
        return np.abs(actions.prod(axis=1))


class Decoy(Accumulator):
    """Two walks. The first sets the score almost to the end, yet holds 8% of the failures; the second rises late."""

    exact_probability = 1 - stats.norm.cdf(5.0) * stats.norm.cdf(4.5)

    def __init__(self) -> None:
        super().__init__(10, 2, 2, 5.0)

    def score(self, totals: np.ndarray) -> np.ndarray:
        return np.maximum(totals[:, 0], 5.0 + 3 * (totals[:, 1] - 4.5))


class NoisyWalk(Accumulator):
    """A two-sided walk in which the environment adds noise of its own, a fifth of the disturbance's size."""

    NOISE = 0.2
    exact_probability = 2 * stats.norm.sf(4.5 / math.hypot(1, NOISE))

    def __init__(self) -> None:
        super().__init__(20, 1, 1, 4.5)

    def increments(self, actions: np.ndarray) -> np.ndarray:
        return super().increments(actions + self.NOISE * self.np_random.standard_normal(actions.shape))

    def score(self, totals: np.ndarray) -> np.ndarray:
        return np.abs(totals[:, 0])


class RareFault(Accumulator):
    """A walk with a fault that strikes once in a million steps and adds 3. Faults cause 61% of the failures."""

    RATE, JUMP, HORIZON = 1e-6, 3.0, 20
    exact_probability = stats.binom(HORIZON, RATE).pmf(np.arange(4)) @ stats.norm.sf(5.0 - JUMP * np.arange(4))

    def __init__(self) -> None:
        super().__init__(self.HORIZON, 2, 1, 5.0)

    def default_nominal(self) -> Any:
        return [stats.norm(), stats.bernoulli(self.RATE)]

    def increments(self, actions: np.ndarray) -> np.ndarray:
        return actions[:, 0] / math.sqrt(self.HORIZON) + self.JUMP * actions[:, 1]


class SixModes(Accumulator):
    """One step of six normals, any of which may be too high."""

    exact_probability = 1 - stats.norm.cdf(4.5) ** 6

    def __init__(self) -> None:
        super().__init__(1, 6, 6, 4.5)

    def score(self, totals: np.ndarray) -> np.ndarray:
        return totals.max(axis=1)


class RP63(Accumulator):
    """From the otbenchmark set: 100 normals, which fail where the first is high and the rest are calm."""

    exact_probability = integrate.quad(lambda x: stats.chi2(99).pdf(x) * stats.norm.sf(0.1 * x - 4.5), 0, 200)[0]

    def __init__(self) -> None:
        super().__init__(1, 100, 1, -4.5)

    def increments(self, actions: np.ndarray) -> np.ndarray:
        return actions[:, 0] - 0.1 * (actions[:, 1:] ** 2).sum(axis=1)


class HalfPlane(Accumulator):
    """One step of two normals, which fail beyond a straight edge that lies across the axes."""

    exact_probability = stats.norm.sf(3.0)

    def __init__(self) -> None:
        super().__init__(1, 2, 1, 3.0)

    def increments(self, actions: np.ndarray) -> np.ndarray:
        return actions.sum(axis=1) / math.sqrt(2)


class Creep(gym.Env):
    """Creeps by the sum of its uncertain loads, at a pace that makes the end the same for any horizon."""

    N_LOADS, THRESHOLD = 10, 4.5
    exact_probability = stats.norm.sf(THRESHOLD)
    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = spaces.Discrete(1)

    def __init__(self, horizon: int) -> None:
        self._pace = 1 / (horizon * math.sqrt(self.N_LOADS))
        self.loads = np.zeros(self.N_LOADS)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._position = np.zeros(1)
        return self._position, {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        self._position = self._position + self._pace * self.loads.sum()
        return self._position, 0.0, False, False, {}


class Loads(rare_gym.Disturbance):
    def disturb_environment(self, env: Any, value: np.ndarray) -> None:
        env.loads = value


def held_loads(horizon: int) -> gym.Env:
    loads = Loads(stats.norm(np.zeros(Creep.N_LOADS)), once_per_episode=True)
    return rare_gym.AdversarialWrapper(
        Creep(horizon), lambda obs: 0, loads, lambda obs, *_: obs[0], Creep.THRESHOLD, "last", horizon
    )


class Channels(BatchableEnv):
    """First-order processes of unit variance, any of which may rise too high. `turned` rotates their noise.

    Observation: the step, the highest value so far, and the values.
    """

    def __init__(
        self,
        width: int = 12,
        horizon: int = 30,
        turned: bool = False,
        failure_threshold: float = 5.0,
        kept: float = 0.9,
    ) -> None:
        self.width, self.horizon, self.turned, self.kept = width, horizon, turned, kept
        self.failure_threshold = failure_threshold
        self._rotation = stats.ortho_group.rvs(width, random_state=0) if turned else np.eye(width)
        self.observation_space = spaces.Box(-np.inf, np.inf, (2 + width,), np.float64)
        self.action_space = spaces.Box(-np.inf, np.inf, (width,), np.float64)

    @property
    def exact_probability(self) -> float:
        return 1 - (1 - first_passage_probability(self.kept, self.failure_threshold, self.horizon)) ** self.width

    def default_nominal(self) -> Any:
        return stats.norm()

    def start(self, seeds: np.ndarray) -> np.ndarray:
        return np.zeros((len(seeds), 2 + self.width))

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values = self.kept * states[:, 2:] + math.sqrt(1 - self.kept**2) * actions @ self._rotation.T
        highest = np.maximum(states[:, 1], values.max(axis=1))
        ended = states[:, 0] + 1 >= self.horizon
        return np.column_stack([states[:, 0] + 1, highest, values]), np.where(ended, highest, 0.0), ended


class UnequalSum(Accumulator):
    """Four normals of unequal size, summed over five steps. The last does not matter."""

    DEVIATIONS, GAINS, HORIZON, BETA = np.array([3.0, 2.0, 0.5, 1.0]), np.array([1.0, 1.0, 1.0, 0.0]), 5, 4.5
    exact_probability = stats.norm.sf(BETA)

    def __init__(self) -> None:
        parts = self.DEVIATIONS * self.GAINS
        super().__init__(self.HORIZON, 4, 1, self.BETA * math.sqrt(self.HORIZON * parts @ parts))
        cosines = parts / np.linalg.norm(parts)
        hazard = stats.norm.pdf(self.BETA) / self.exact_probability
        self.exact_sensitivities = hazard * math.sqrt(self.HORIZON) * cosines, hazard * self.BETA * cosines**2

    def default_nominal(self) -> Any:
        return stats.norm(0, self.DEVIATIONS)

    def increments(self, actions: np.ndarray) -> np.ndarray:
        return actions @ self.GAINS


def beam() -> gym.Env:
    marginals = [stats.lognorm(0.1, scale=300), stats.lognorm(0.25, scale=95)]
    return rare_gym.LimitState(lambda x: x[0] - x[1], rare_gym.Correlated(marginals, [[1, 0.3], [0.3, 1]]))


def _beam_probability() -> float:
    """The logarithms are normal, and their covariance follows from that of the lognormals."""
    covariance = math.log1p(0.3 * math.sqrt(math.expm1(0.1**2) * math.expm1(0.25**2)))
    return stats.norm.sf(math.log(300 / 95) / math.sqrt(0.1**2 + 0.25**2 - 2 * covariance))


class Lag(gym.Env):
    """x' = kept x + u, from 0."""

    observation_space = action_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, kept: float) -> None:
        self._kept = kept

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._value = np.zeros(1)
        return self._value, {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        self._value = self._kept * self._value + action
        return self._value, 0.0, False, False, {}


def running(kept: float, limit: float, horizon: int) -> gym.Env:
    """A first-order process of unit variance, which fails if it is above the limit for three steps running."""

    def held_level(trajectory: rare_gym.Trajectory) -> float:
        return np.lib.stride_tricks.sliding_window_view(trajectory.observations[:, 0], 3).min(axis=1).max()

    noise = rare_gym.ActionNoise(stats.norm(0, math.sqrt(1 - kept**2)))
    return rare_gym.AdversarialWrapper(
        Lag(kept), np.zeros_like, noise, threshold=limit, horizon=horizon, score=held_level
    )


class Problem(NamedTuple):
    title: str
    make: Callable[[], gym.Env]
    reference: float | None = None  # where the environment has none; `studies.references` recomputes the pendulums'

    @property
    def truth(self) -> float:
        return self.reference or float(self.make().get_wrapper_attr("exact_probability"))


def _walk(**kwargs: Any) -> Callable[[], gym.Env]:
    return partial(gym.make, "AdversarialWalk-v0", **kwargs)


PROBLEMS = {
    "discrete": Problem("Pendulum, discrete", partial(gym.make, DISCRETE), 2.957e-5),
    "continuous": Problem("Pendulum, continuous", partial(gym.make, CONTINUOUS), 1.975e-5),
    "sigma0.2": Problem("Pendulum, sigma 0.2", partial(gym.make, CONTINUOUS, sigma=0.2), 7.97e-10),
    "walk": Problem("Walk, 20 steps", _walk()),
    "long": Problem("Walk, 200 steps", _walk(horizon=200)),
    "wide": Problem("Walk, 32 wide", _walk(width=32)),
    "unequal": Problem("Walk, thresholds 5 and 4.5", _walk(lower_threshold=4.5)),
    "queue": Problem("Tandem queue", partial(gym.make, "AdversarialTandemQueue-v0")),
    "ruin": Problem("Gambler's ruin", partial(gym.make, "AdversarialGamblersRuin-v0")),
    "rp54": Problem("RP54", RP54),
    "rp111": Problem("RP111", RP111),
    "decoy": Problem("Decoy mode", Decoy),
    "noisy": Problem("Uncontrolled noise", NoisyWalk),
    "fault": Problem("Rare fault", RareFault),
    "six": Problem("Six modes", SixModes),
    "rp63": Problem("RP63", RP63),
    "twelve": Problem("Twelve channels", Channels),
    "turned": Problem("Twelve channels, turned", partial(Channels, turned=True)),
    "half": Problem("Half-plane", HalfPlane),
    "once": Problem("Ten loads, one step", partial(held_loads, 1)),
    "held": Problem("Ten loads, held for 200 steps", partial(held_loads, 200)),
    "beam": Problem("Correlated load and resistance", beam, _beam_probability()),
    "running": Problem("Three steps running", partial(running, 0.8, 4.5, 20), running_probability(0.8, 4.5, 20, 3)),
    "unequal-sum": Problem("Sum of unequal normals", UnequalSum),
}
