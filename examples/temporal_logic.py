"""Does CartPole lean past 0.1 rad for three steps running?  python examples/temporal_logic.py [episodes]

The requirement is written in signal temporal logic, and needs `pip install rtamt`.
"""

import sys

import gymnasium as gym
import numpy as np
import rtamt
from scipy import stats

import rare_gym
from algorithms import PGAIS

GAINS = np.array([0.1, 0.3, 3.0, 0.8])
HORIZON = 30
# The outer bound leaves the inner one room: rtamt would judge the last steps on a window that is cut short.
REQUIREMENT = f"always[0, {HORIZON - 2}](eventually[0, 2](abs(angle) <= 0.1))"


def make_problem() -> gym.Env:
    monitor = rtamt.StlDiscreteTimeOfflineSpecification()
    monitor.declare_var("angle", "float")
    monitor.spec = REQUIREMENT
    monitor.parse()

    def violation(trajectory: rare_gym.Trajectory) -> float:
        angles = trajectory.observations[:, 2].tolist()
        _, robustness = monitor.evaluate({"time": list(range(len(angles))), "angle": angles})[0]
        return -robustness  # which is below 0 where the requirement is broken

    return rare_gym.AdversarialWrapper(
        gym.make("CartPole-v1"),
        controller=lambda obs: int(GAINS @ obs > 0),
        disturbance=rare_gym.ObservationNoise(stats.norm(0, 0.07), name=["position", "speed", "angle", "spin"]),
        score=violation,
        threshold=0.0,
        horizon=HORIZON,
    )


def main(episodes: int = 20_000) -> None:
    model = PGAIS("MlpPolicy", make_problem, seed=0).learn(total_episodes=episodes, progress_bar=True)
    print(model.estimate())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
