"""How likely is a walker who slips to end up on the cliff's edge?  python examples/cliff_walking.py [episodes]"""

import sys

import gymnasium as gym

import rare_gym
from algorithms import VBAIS

ENV_ID = "CliffWalking-v1" if "CliffWalking-v1" in gym.registry else "CliffWalking-v0"  # the same, in Gymnasium 1.1
UP, RIGHT, DOWN = 0, 1, 2
SLIP, HORIZON = 0.001, 30


def keep_to_the_top(cell: int) -> int:
    row, column = divmod(cell, 12)
    return DOWN if column == 11 else UP if row > 0 else RIGHT


def rows_towards_the_cliff(cell: int, *_: object) -> float:
    row, column = divmod(cell, 12)
    return row if 2 <= column <= 9 else 0


def make_problem() -> gym.Env:
    return rare_gym.AdversarialWrapper(
        gym.make(ENV_ID),
        controller=keep_to_the_top,
        disturbance=rare_gym.ActionSlip(SLIP),
        risk=rows_towards_the_cliff,
        threshold=1.5,
        horizon=HORIZON,
    )


def main(episodes: int = 20_000) -> None:
    model = VBAIS("MlpPolicy", make_problem, seed=0).learn(total_episodes=episodes, progress_bar=True)
    print(model.estimate())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
