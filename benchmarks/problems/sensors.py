"""Controllers with noisy sensors, as a user would write them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import stats

import rare_gym
from benchmarks.problems import agents
from examples import cartpole
from examples.cartpole import GAINS

PPO_NOISE = 0.16
FILTERED_NOISE = 0.1
UNIFORM_NOISE = 0.15
SLIP = 0.01
SATURATING_NOISE = 0.11
THERMOSTAT_NOISE = 0.5
THERMOSTAT_LIMIT = 2.2
DEAD_BAND_NOISE = 1.0
DEAD_BAND_LIMIT = 1.8
MUJOCO_NOISE = 0.033
# Each PPO controller with a deviation at which it fails between 1e-6 and 1e-5 of the time.
TRAINED = {
    f"ppo {training.seed}": (training, noise)
    for training, noise in zip(agents.CARTPOLES, (0.18, 0.15, 0.155, 0.117, 0.088), strict=True)
}


class Room(gym.Env):
    """Its temperature, measured from the set point, drifts to -2. A power of 1 heats, and one of -1 cools."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, action_space: spaces.Space) -> None:
        self.action_space = action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._temperature = self.np_random.uniform(-0.5, 0.5, 1)
        return self._temperature, {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        self._temperature = 0.98 * self._temperature - 0.04 + 0.4 * action
        return self._temperature, 0.0, False, False, {}


class Thermostat:
    """Switches on a degree from the set point, and off once it reads the set point."""

    def reset(self) -> None:
        self.power = 0

    def __call__(self, obs: np.ndarray) -> int:
        if abs(obs[0]) > 1:
            self.power = -1 if obs[0] > 0 else 1
        elif self.power * obs[0] >= 0:
            self.power = 0
        return self.power


class Filtered:
    """Switches on a moving average, so a reading goes on acting after its own step."""

    def reset(self) -> None:
        self.average = 0.0

    def __call__(self, obs: np.ndarray) -> int:
        self.average = (self.average + GAINS @ obs) / 2
        return int(self.average > 0)


class ContinuousPush(gym.ActionWrapper):
    """CartPole with any force up to its usual one."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.action_space = spaces.Box(-1.0, 1.0, (1,), np.float64)

    def action(self, action: np.ndarray) -> int:
        self.unwrapped.force_mag = 10 * action[0]
        return 1


def _size_of(index: int, obs: np.ndarray, *_: object) -> float:
    return abs(obs[index])


def _normal(deviation: float) -> rare_gym.Disturbance:
    return rare_gym.ObservationNoise(stats.norm(0, deviation))


def _cartpole(controller: Any, disturbance: Any, continuous: bool = False) -> gym.Env:
    env = gym.make(agents.CARTPOLE.env_id)
    env = ContinuousPush(env) if continuous else env
    return rare_gym.AdversarialWrapper(env, controller, disturbance, partial(_size_of, 2), 0.2, horizon=50)


def ppo_cartpole(training: agents.Training = agents.CARTPOLE, noise: float = PPO_NOISE) -> gym.Env:
    return _cartpole(agents.agent(training), _normal(noise))


def filtered_cartpole() -> gym.Env:
    return _cartpole(Filtered(), _normal(FILTERED_NOISE))


def slipping_cartpole() -> gym.Env:
    noise = rare_gym.ObservationNoise(stats.uniform(-UNIFORM_NOISE, 2 * UNIFORM_NOISE))
    return _cartpole(lambda obs: int(GAINS @ obs > 0), [noise, rare_gym.ActionSlip(SLIP)])


def saturating_cartpole() -> gym.Env:
    return _cartpole(lambda obs: np.array([min(1.0, max(-1.0, 10 * GAINS @ obs))]), _normal(SATURATING_NOISE), True)


def thermostat() -> gym.Env:
    room = Room(spaces.Discrete(3, start=-1))
    noise = rare_gym.ObservationNoise(stats.laplace(0, THERMOSTAT_NOISE))
    return rare_gym.AdversarialWrapper(room, Thermostat(), noise, partial(_size_of, 0), THERMOSTAT_LIMIT, horizon=40)


def dead_band() -> gym.Env:
    def controller(obs: np.ndarray) -> np.ndarray:
        return np.array([min(1.0, max(-1.0, -0.6 * obs[0])) if abs(obs[0]) >= 1 else 0.0])

    room = Room(spaces.Box(-1.0, 1.0, (1,), np.float64))
    noise = _normal(DEAD_BAND_NOISE)
    return rare_gym.AdversarialWrapper(room, controller, noise, partial(_size_of, 0), DEAD_BAND_LIMIT, horizon=40)


def mujoco_pendulum() -> gym.Env:
    env = gym.make(agents.PENDULUM.env_id)
    agent = agents.agent(agents.PENDULUM)
    return rare_gym.AdversarialWrapper(env, agent, _normal(MUJOCO_NOISE), partial(_size_of, 1), 0.2, horizon=25)


MAKERS: dict[str, Callable[[], gym.Env]] = {
    "cartpole": cartpole.make_problem,
    "ppo": ppo_cartpole,
    "thermostat": thermostat,
    "mujoco": mujoco_pendulum,
    "filtered": filtered_cartpole,
    "slipping": slipping_cartpole,
    "saturating": saturating_cartpole,
    "dead band": dead_band,
}
TRAINED_MAKERS = {name: partial(ppo_cartpole, *given) for name, given in TRAINED.items()}
