"""Train PPO on MuJoCo's InvertedPendulum, then ask how likely motor noise is to topple it.

pip install ".[examples]" && python examples/inverted_pendulum.py [episodes] [training steps]
"""

import sys

import gymnasium as gym
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import rare_gym
from algorithms import PGAIS

ENV_ID = "InvertedPendulum-v5"


def main(episodes: int = 10_000, training_steps: int = 30_000) -> None:
    training_env = VecNormalize(make_vec_env(ENV_ID, n_envs=8, seed=0))
    agent = PPO("MlpPolicy", training_env, n_steps=128, seed=0, device="cpu").learn(training_steps)

    def make_problem() -> gym.Env:
        return rare_gym.AdversarialWrapper(
            gym.make(ENV_ID),
            controller=agent,  # its VecNormalize statistics come along, frozen
            disturbance=rare_gym.ActionNoise(stats.norm(0, 0.2)),
            risk=lambda obs, reward, terminated, info: abs(obs[1]),
            threshold=0.2,
            horizon=25,
        )

    model = PGAIS("MlpPolicy", make_problem, seed=0).learn(total_episodes=episodes, progress_bar=True)
    print(model.estimate())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
