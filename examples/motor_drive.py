"""How likely are its sensors' errors to trip a motor drive's overcurrent protection? See docs/evidence/case-study.md.

pip install ".[examples,plot]" && python examples/motor_drive.py [episodes]
"""

import math
import sys
from functools import partial

import gym_electric_motor as gem
import gymnasium as gym
import numpy as np
from gym_electric_motor.physical_systems import EulerSolver
from gym_electric_motor.reference_generators import ConstReferenceGenerator
from scipy import stats

import rare_gym
from algorithms import PGAIS

RATED, TRIP, FULL_SCALE = 240.0, 264.0, 400.0  # amperes; the simulator's currents are shares of the last
GAIN, CALIBRATED_GAIN = 0.02, 0.015  # deviations of a sensor's relative error
OFFSET, NOISE = 2.0, 4.0  # deviations in amperes


def current_vector(phase_a: float, phase_b: float) -> complex:
    """In amperes and the stator's frame. The three phases add up to zero, so two sensors are enough."""
    return FULL_SCALE * complex(phase_a, (phase_a + 2 * phase_b) / math.sqrt(3))


class CurrentController:
    """Field-oriented PI control of a step to rated current, with decoupling and anti-windup."""

    def __init__(self, env: gym.Env) -> None:
        drive = env.unwrapped.physical_system
        self.motor, self.period = drive.electrical_motor.motor_parameter, drive.tau
        self.max_voltage = drive.supply.u_nominal / 2
        self.speed = self.motor["p"] * drive.mechanical_load.omega_fixed
        self.bandwidth = 0.3 / self.period  # rad/s; about a twentieth of the sampling rate
        self.reset()

    def reset(self) -> None:
        self.integral = 0j

    def __call__(self, observation: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        phase_a, phase_b, angle = observation[0]
        rotor = np.exp(1j * math.pi * angle)
        current = current_vector(phase_a, phase_b) / rotor  # d + jq
        error = 1j * RATED - current
        l_d, l_q = self.motor["l_d"], self.motor["l_q"]
        proportional = self.bandwidth * complex(l_d * error.real, l_q * error.imag)
        induced = 1j * self.speed * complex(l_d * current.real + self.motor["psi_p"], l_q * current.imag)
        voltage = (proportional + self.integral + induced) / self.max_voltage
        if abs(voltage) < 1:
            self.integral += proportional * self.bandwidth * self.period / 4
        voltage *= rotor / max(abs(voltage), 1.0)
        return (voltage * np.exp(-2j * math.pi / 3 * np.arange(3))).real


class GainError(rare_gym.Disturbance):
    def disturb_observation(self, observation: tuple, value: np.ndarray) -> tuple:
        return observation[0] * np.append(1 + value, 1.0), observation[1]


class AddedError(rare_gym.Disturbance):
    def disturb_observation(self, observation: tuple, value: np.ndarray) -> tuple:
        return observation[0] + np.append(value / FULL_SCALE, 0.0), observation[1]


def make_problem(gain: float = GAIN, trip: float = TRIP) -> gym.Env:
    env = gem.make(
        "Cont-CC-PMSM-v0",
        state_filter=["i_a", "i_b", "epsilon"],
        reference_generator=ConstReferenceGenerator("i_sq", RATED / FULL_SCALE),
        ode_solver=EulerSolver(),
        visualization=(),
        disable_env_checker=True,
    )
    return rare_gym.AdversarialWrapper(
        env,
        controller=CurrentController(env),
        disturbance=[
            GainError(stats.norm([0, 0], gain), once_per_episode=True, name=["gain a", "gain b"]),
            AddedError(stats.norm([0, 0], OFFSET), once_per_episode=True, name=["offset a", "offset b"]),
            AddedError(stats.norm([0, 0], NOISE), name=["noise a", "noise b"]),
        ],
        risk=lambda obs, reward, terminated, info: abs(current_vector(*obs[0][:2])),
        threshold=trip,
        horizon=40,
    )


def main(episodes: int = 20_000) -> None:
    for gain, budget in ((GAIN, episodes), (CALIBRATED_GAIN, episodes * 5 // 2)):  # a rarer failure needs more
        model = PGAIS(env=partial(make_problem, gain), seed=1000).learn(total_episodes=budget, progress_bar=True)
        print(f"With gain errors of {gain:.1%}:", model.estimate(), *model.sensitivity(), sep="\n")
        model.report(f"motor_drive_{gain}.html")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
