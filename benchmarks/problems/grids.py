"""Gymnasium's CliffWalking, through AdversarialWrapper."""

import operator
from collections.abc import Callable
from functools import partial

import gymnasium as gym

import rare_gym
from benchmarks.problems.truths import slip_probability
from examples import cliff_walking as cliff

FALLS = "CliffWalking, three falls"
FALL_SLIP, MOST_FALLS = 0.03, 2.5


def fell(cell: int, reward: float, *_: object) -> float:
    return float(reward == -100)


def three_falls(risk: Callable[..., float] = fell) -> gym.Env:
    env = gym.make(cliff.ENV_ID)
    return rare_gym.AdversarialWrapper(
        env, cliff.keep_to_the_top, rare_gym.ActionSlip(FALL_SLIP), risk, MOST_FALLS, "sum", cliff.HORIZON
    )


MAKERS = {
    "CliffWalking, on the edge": cliff.make_problem,
    FALLS: three_falls,
}


def truths() -> dict[str, float]:
    exact = partial(slip_probability, cliff.ENV_ID, cliff.keep_to_the_top, horizon=cliff.HORIZON)
    values = exact(cliff.rows_towards_the_cliff, max, cliff.SLIP, 1.5), exact(fell, operator.add, FALL_SLIP, MOST_FALLS)
    return dict(zip(MAKERS, values, strict=True))
