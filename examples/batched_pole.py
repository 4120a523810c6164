"""A simulator of one's own, written on a batch of episodes.  python examples/batched_pole.py [episodes]"""

import sys

import numpy as np
from gymnasium import spaces
from scipy import stats

import rare_gym
from algorithms import PGAIS


class Pole(rare_gym.BatchableEnv):
    """A pole in gusts. Its motor's strength is hidden, and its angle sensor has noise of its own."""

    observation_space = spaces.Box(-np.inf, np.inf, (3,), np.float64)
    action_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)
    nominal = stats.norm(0, 0.55)
    failure_threshold = 0.5
    disturbance_names = ("gust",)
    observation_names = ("step", "angle", "speed")

    def start(self, seeds):
        states = np.zeros((len(seeds), 4))  # step, angle, speed, strength
        states[:, 1] = 0.3 * (self.episode_random.uniform() - 0.5)
        states[:, 3] = 1 + 0.01 * self.episode_random.normal()
        return states

    def advance(self, states, actions):
        step, angle, speed, strength = states.T
        sensed = angle + 0.002 * self.episode_random.normal()
        torque = strength * np.clip(-8 * sensed - 1.5 * speed, -2, 2) + actions[:, 0]
        speed = speed + 0.1 * (15 * np.sin(angle) + 3 * torque)
        angle = angle + 0.1 * speed
        ended = (step + 1 >= 19) | (np.abs(angle) > self.failure_threshold)
        return np.column_stack([step + 1, angle, speed, strength]), ended * np.abs(angle), ended

    def observe(self, states):
        return states[:, :3]


def main(episodes: int = 20_000) -> None:
    rare_gym.check_problem(Pole())
    model = PGAIS("MlpPolicy", Pole(), seed=0).learn(total_episodes=episodes, progress_bar=True)
    print(model.estimate())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
