"""The inverted pendulum of Corso et al., with the settings of their published experiments."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import special, stats

from rare_gym.common.validation import count, finite, one_of, positive
from rare_gym.envs.built_in import BuiltInEnv
from rare_gym.envs.noise import seeded_uniforms
from rare_gym.envs.pendulum_view import PendulumView

MAX_START_ANGLE = math.radians(10)
MAX_START_SPEED = 0.1
MAX_CONTROL = 2.0
MAX_SPEED = 8.0
TORQUES = np.array([-1.0, -0.25, 0.0, 0.25, 1.0])


class Pendulum(BuiltInEnv):
    """A rule-based controller balances a pole against disturbing torques. Observation: time, angle, speed."""

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 10}  # noqa: RUF012
    disturbance_names = ("torque",)
    observation_names = ("time", "angle", "speed")

    def __init__(
        self, sigma: float, horizon: int, dt: float, failure_threshold: float, render_mode: str | None
    ) -> None:
        one_of("render_mode", render_mode, (None, *self.metadata["render_modes"]))
        self.render_mode = render_mode
        self.sigma = positive("sigma", sigma)
        self.horizon = count("horizon", horizon)
        self.dt = positive("dt", dt)
        self.failure_threshold = finite("failure_threshold", failure_threshold)
        self.observation_space = spaces.Box(
            np.array([0.0, -np.inf, -MAX_SPEED]), np.array([(horizon + 1) * dt, np.inf, MAX_SPEED]), dtype=np.float64
        )
        self._view: PendulumView | None = None

    @abstractmethod
    def torques(self, actions: np.ndarray) -> np.ndarray:
        """The disturbing torque of each action."""

    def start(self, seeds: np.ndarray) -> np.ndarray:
        states = np.zeros((len(seeds), 3))
        states[:, 1:] = (2 * seeded_uniforms(seeds, 2) - 1) * (MAX_START_ANGLE, MAX_START_SPEED)
        return states

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        time, angle, speed = states.T
        control = (-speed - np.sign(angle) * np.sqrt(60 * (1 - np.cos(angle)))).clip(-MAX_CONTROL, MAX_CONTROL)
        speed = speed + (15 * np.sin(angle) + 3 * (control + self.torques(actions))) * self.dt
        angle = angle + speed * self.dt
        step = np.rint(time / self.dt) + 1
        ended = (step >= self.horizon) | (np.abs(angle) > self.failure_threshold)
        states = np.array([step * self.dt, angle, speed.clip(-MAX_SPEED, MAX_SPEED)]).T
        return states, np.where(ended, np.abs(angle), 0.0), ended

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._view is None:
            self._view = PendulumView(self.render_mode == "human", self.metadata["render_fps"])
        return self._view.draw(self.state[0], self.state[1], self.failure_threshold)

    def close(self) -> None:
        if self._view is not None:
            self._view.close()
            self._view = None


class DiscretePendulum(Pendulum):
    """The action picks one of five torques, each as likely as a normal density with deviation `sigma` makes it."""

    def __init__(
        self,
        sigma: float = 0.4,
        horizon: int = 19,
        dt: float = 0.1,
        failure_threshold: float = math.pi / 4,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(sigma, horizon, dt, failure_threshold, render_mode)
        self.action_space = spaces.Discrete(len(TORQUES))

    def default_nominal(self) -> np.ndarray:
        return special.softmax(-0.5 * (TORQUES / self.sigma) ** 2)

    def torques(self, actions: np.ndarray) -> np.ndarray:
        return TORQUES[actions]


class ContinuousPendulum(Pendulum):
    """The action is the torque itself, normal with deviation `sigma`."""

    def __init__(
        self,
        sigma: float = 0.3,
        horizon: int = 19,
        dt: float = 0.1,
        failure_threshold: float = math.pi / 4,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(sigma, horizon, dt, failure_threshold, render_mode)
        # Stock SB3 needs finite bounds. No normal draw comes near these.
        bound = max(100.0, 40 * self.sigma)
        self.action_space = spaces.Box(-bound, bound, (1,), np.float32)

    def default_nominal(self) -> Any:
        return stats.norm(0.0, self.sigma)

    def torques(self, actions: np.ndarray) -> np.ndarray:
        return actions[:, 0]
