"""How likely is sensor noise to tip CartPole past 0.2 rad within a second?  python examples/cartpole.py [episodes]"""

import sys

import gymnasium as gym
import numpy as np
from scipy import stats

import rare_gym
from algorithms import PGAIS

GAINS = np.array([0.1, 0.3, 3.0, 0.8])
NOISE = 0.104


def make_problem() -> gym.Env:
    return rare_gym.AdversarialWrapper(
        gym.make("CartPole-v1"),
        controller=lambda obs: int(GAINS @ obs > 0),
        disturbance=rare_gym.ObservationNoise(stats.norm(0, NOISE)),
        risk=lambda obs, reward, terminated, info: abs(obs[2]),
        threshold=0.2,
        horizon=50,
    )


def main(episodes: int = 20_000) -> None:
    rare_gym.check_problem(make_problem)
    model = PGAIS("MlpPolicy", make_problem, seed=0).learn(total_episodes=episodes, progress_bar=True)
    print(model.estimate())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
