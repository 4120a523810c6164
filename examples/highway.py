"""How likely is a noisy range sensor to bring a cruise control within 12 m of the car ahead?

pip install ".[examples]" && python examples/highway.py [episodes]
"""

import sys

import gymnasium as gym
import highway_env  # noqa: F401
import numpy as np
from scipy import stats

import rare_gym
from algorithms import PGAIS

IDLE, FASTER, SLOWER = 1, 3, 4
CONFIG = {
    "lanes_count": 1,
    "vehicles_count": 1,
    "action": {"type": "DiscreteMetaAction", "target_speeds": [10, 15, 20, 25, 30]},
    # Two rows, our car and the one ahead relative to it: position (m) and speed (m/s).
    "observation": {"type": "Kinematics", "vehicles_count": 2, "features": ["x", "vx"], "normalize": False},
}


def gap(obs: np.ndarray) -> float:
    return obs[1, 0] or 200.0  # a car out of sight is a row of zeros


class RangeError(rare_gym.Disturbance):
    def disturb_observation(self, observation: np.ndarray, value: np.ndarray) -> np.ndarray:
        seen = observation.copy()
        seen[1, 0] = gap(observation) + value
        return seen


def cruise_control(obs: np.ndarray) -> int:
    expected_gap = gap(obs) + 2 * obs[1, 1]
    return SLOWER if expected_gap < 30 else FASTER if expected_gap > 45 else IDLE


def make_problem() -> gym.Env:
    return rare_gym.AdversarialWrapper(
        gym.make("highway-fast-v0", config=CONFIG),
        controller=cruise_control,
        disturbance=RangeError(stats.norm(0, 7)),
        risk=lambda obs, reward, terminated, info: 0.0 if info["crashed"] else -gap(obs),
        threshold=-12,
        horizon=10,
    )


def main(episodes: int = 3_000) -> None:
    model = PGAIS("MlpPolicy", make_problem, seed=0).learn(total_episodes=episodes, progress_bar=True)
    print(model.estimate())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
