"""How likely is Gymnasium's lunar lander, under its own heuristic pilot, to lean more than 0.36 radians?

pip install ".[box2d]" && python examples/lunar_lander.py [episodes]
"""

import sys
from functools import partial

import gymnasium as gym
from gymnasium.envs.box2d.lunar_lander import heuristic
from scipy import stats

import rare_gym
from algorithms import PGAIS

SENSOR_ERRORS = [stats.norm(0, 0.02)] * 6 + [0, 0]  # the legs' contacts are exact
SENSORS = ["x", "y", "x speed", "y speed", "angle", "angular speed", "left leg", "right leg"]


def make_problem() -> gym.Env:
    env = gym.make("LunarLander-v3", continuous=True)
    return rare_gym.AdversarialWrapper(
        env,
        controller=partial(heuristic, env),
        disturbance=[
            rare_gym.SimulatorNoise(),  # the terrain, the first shove and the engines' scatter
            rare_gym.ObservationNoise(SENSOR_ERRORS, name=[f"{sensor} sensor" for sensor in SENSORS]),
        ],
        risk=lambda obs, reward, terminated, info: abs(obs[4]),
        threshold=0.36,
        horizon=80,
    )


def main(episodes: int = 20_000) -> None:
    model = PGAIS("MlpPolicy", make_problem, seed=0).learn(total_episodes=episodes, progress_bar=True)
    print(model.estimate())
    if model.estimate().reliable:
        print(*model.sensitivity(), sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
