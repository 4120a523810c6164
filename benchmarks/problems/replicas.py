"""The systems of `sensors` again, in NumPy. They take its numbers, and no code of it or of the library."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.problems import agents
from benchmarks.problems import sensors as given
from examples.cartpole import GAINS, NOISE

Law = Callable[[np.ndarray, np.random.Generator], np.ndarray]  # states -> controls; it may write its memory into them
SWINGING = ("ppo 4", "ppo 5")  # the pole leans one way, and falls the other


@dataclass(frozen=True)
class CartPole:
    """Rows: position, speed, angle, angular speed, and the controller's memory."""

    pushes_right: Law
    _: KW_ONLY
    swing: float = 0.0  # how much the momentum that a lean has given the cart counts as progress
    limit: float = 0.2
    horizon: int = 50

    def start(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.vstack([rng.uniform(-0.05, 0.05, (4, n)), np.zeros(n)]).astype(np.float32)

    def step(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        force = np.float32(20) * self.pushes_right(states, rng) - 10
        speed, angle, spin = states[1:4]
        sine = np.sin(angle)
        cosine = np.cos(angle)
        push = (force + 0.05 * spin**2 * sine) / 1.1
        turn = (9.8 * sine - cosine * push) / (2 / 3 - 0.05 / 1.1 * cosine**2)
        states[:4] += 0.02 * np.array([speed, push - 0.05 / 1.1 * turn * cosine, spin, turn])
        return states

    def failed(self, states: np.ndarray) -> np.ndarray:
        return np.abs(states[2]) > self.limit

    def progress(self, states: np.ndarray) -> np.ndarray:
        lean = (states[2] + 0.12 * states[3]) / (1.4 * self.limit)
        return np.hypot(lean, self.swing * (states[1] + 2 / 3 * states[3]))


@dataclass(frozen=True)
class Room:
    """Rows: the temperature above the set point, and the last control."""

    power: Law
    limit: float
    horizon: int = 40

    def start(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.vstack([rng.uniform(-0.5, 0.5, n), np.zeros(n)])

    def step(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        states[1] = self.power(states, rng)
        states[0] += 0.02 * (-2.0 - states[0]) + 0.4 * states[1]
        return states

    def failed(self, states: np.ndarray) -> np.ndarray:
        return np.abs(states[0]) > self.limit

    def progress(self, states: np.ndarray) -> np.ndarray:
        return np.abs(states[0] + 0.2 * states[1]) / self.limit


class InvertedPendulum:
    """MuJoCo's model by its equations of motion, without the end stops that the cart never nears.

    Rows: two positions and two speeds.
    """

    horizon = 25

    def __init__(self, force: Law) -> None:
        self._force = force
        model = gym.make(agents.PENDULUM.env_id).unwrapped.model
        _, cart, pole = model.body_mass.tolist()
        # The pole's centre lies a little ahead of the hinge.
        ahead, _, above = model.body_ipos[2].tolist()
        self._lean = math.atan2(ahead, above)
        self._mass = cart + pole
        self._moment = pole * math.hypot(ahead, above)
        self._inertia = float(model.body_inertia[2, 1]) + pole * (ahead**2 + above**2)

    def start(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(-0.01, 0.01, (4, n)).astype(np.float32)

    def step(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.advance(states, self._force(states, rng).clip(-3, 3))

    def advance(self, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Two frames of 0.02 s, by fourth-order Runge-Kutta."""
        for _ in range(2):
            first = self._rates(states, controls)
            second = self._rates(states + 0.01 * first, controls)
            third = self._rates(states + 0.01 * second, controls)
            fourth = self._rates(states + 0.02 * third, controls)
            states = states + 0.02 / 6 * (first + 2 * (second + third) + fourth)
        return states

    def _rates(self, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """The motor's gear is 100, and both joints have a damping of 1."""
        _, angle, speed, spin = states
        sine = self._moment * np.sin(angle + self._lean)
        cosine = self._moment * np.cos(angle + self._lean)
        push = 100 * controls - speed + sine * spin**2
        torque = 9.81 * sine - spin
        determinant = self._mass * self._inertia - cosine**2
        cart = (self._inertia * push - cosine * torque) / determinant
        return np.array([speed, spin, cart, (self._mass * torque - cosine * push) / determinant])

    def failed(self, states: np.ndarray) -> np.ndarray:
        return np.abs(states[1]) > 0.2

    def progress(self, states: np.ndarray) -> np.ndarray:
        return np.abs(states[1] + 0.1 * (states[2] + states[3])) / 0.35


def _seen(states: np.ndarray, deviation: float, rng: np.random.Generator) -> np.ndarray:
    return states[:4] + deviation * rng.standard_normal((4, states.shape[1]), dtype=np.float32)


def _switching(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return GAINS @ _seen(states, NOISE, rng) > 0


def _filtered(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    states[4] = (states[4] + GAINS @ _seen(states, given.FILTERED_NOISE, rng)) / 2
    return states[4] > 0


def _slipping(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n = states.shape[1]
    meant = GAINS @ (states[:4] + given.UNIFORM_NOISE * rng.uniform(-1, 1, (4, n))) > 0
    return meant ^ (rng.random(n) < given.SLIP / 2)


def _saturating(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (1 + (10 * GAINS @ _seen(states, given.SATURATING_NOISE, rng)).clip(-1, 1)) / 2


def _thermostat(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    reading = states[0] + rng.laplace(0, given.THERMOSTAT_NOISE, states.shape[1])
    return np.select([reading < -1, reading > 1, states[1] * reading < 0], [1, -1, states[1]])


def _dead_band(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    reading = rng.normal(states[0], given.DEAD_BAND_NOISE)
    return (np.abs(reading) >= 1) * (-0.6 * reading).clip(-1, 1)


def pendulum_under_ppo(deviation: float) -> InvertedPendulum:
    force = agents.in_numpy(agents.PENDULUM)
    return InvertedPendulum(lambda states, rng: force(_seen(states, deviation, rng))[0])


def replica(name: str) -> Any:
    if name == "ppo" or name in given.TRAINED:
        training, noise = given.TRAINED.get(name, (agents.CARTPOLE, given.PPO_NOISE))
        logits = agents.in_numpy(training)
        swing = float(name in SWINGING)
        return CartPole(lambda states, rng: logits(_seen(states, noise, rng)).argmax(axis=0) == 1, swing=swing)
    if name == "mujoco":
        return pendulum_under_ppo(given.MUJOCO_NOISE)
    systems: dict[str, Any] = {
        "cartpole": CartPole(_switching),
        "thermostat": Room(_thermostat, given.THERMOSTAT_LIMIT),
        "filtered": CartPole(_filtered),
        "slipping": CartPole(_slipping),
        "saturating": CartPole(_saturating),
        "dead band": Room(_dead_band, given.DEAD_BAND_LIMIT),
    }
    return systems[name]
