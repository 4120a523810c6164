"""Steps a second with learning, and growth with the budget. Run it on an idle machine."""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from algorithms import PGAIS
from benchmarks.harness.runs import command_line
from benchmarks.harness.store import measured_once
from benchmarks.harness.tables import publish, table
from benchmarks.problems.suite import CONTINUOUS
from examples.cartpole import NOISE, make_problem

# Prints the seconds of one run, and its peak resident kilobytes as Linux counts them.
GROWTH = """
import sys, time, algorithms
model = algorithms.PGAIS(env={env!r}, seed=0)
start = time.perf_counter()
model.learn(total_episodes=int(sys.argv[1])).estimate()
print(time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def rate(run: Callable[[], int]) -> float:
    start = time.perf_counter()
    return run() / (time.perf_counter() - start)


def ours(env: Any, episodes: int) -> float:
    model = PGAIS(env=env, seed=0)
    return rate(lambda: model.learn(total_episodes=episodes).num_timesteps)


def ppo(env: Any, steps: int, n_envs: int = 1) -> float:
    """With its defaults, but for a rollout short enough to fit the steps."""
    model = PPO("MlpPolicy", env, n_steps=min(2048, steps // n_envs), seed=0, device="cpu")
    return rate(lambda: model.learn(steps).num_timesteps)


def bare_plain(steps: int) -> int:
    env, actions = make_problem(), np.random.default_rng(0).normal(0, NOISE, (steps, 4))
    env.reset(seed=0)
    for action in actions:
        if any(env.step(action)[2:4]):
            env.reset()
    return steps


def bare_batched(steps: int) -> int:
    env, actions = gym.make_vec(CONTINUOUS, 500), np.random.default_rng(0).normal(0, 0.3, (steps // 500, 500, 1))
    env.reset(seed=0)
    for action in actions:
        env.step(action)
    return steps


def bounded_cartpole() -> gym.Env:
    env = make_problem()
    env.action_space = gym.spaces.Box(-1.0, 1.0, (4,))  # stock PPO refuses infinite bounds
    return env


def steps_a_second(scale: float) -> list[list[str]]:
    def n(count: int) -> int:
        return int(count * scale)

    batched, function, instance = (
        ours(CONTINUOUS, n(50_000)),
        ours(make_problem, n(10_000)),
        ours(make_problem(), n(1_000)),
    )
    pairs = [
        (
            "Batched pendulum",
            batched,
            "PPO, 64 environments",
            ppo(make_vec_env(lambda: gym.make(CONTINUOUS), 64), n(32_768), 64),
        ),
        ("Batched pendulum", batched, "bare, 500 at a time", rate(partial(bare_batched, n(2_000_000)))),
        ("CartPole problem, as a function", function, "bare", rate(partial(bare_plain, n(150_000)))),
        ("CartPole problem, one instance", instance, "PPO, 1 environment", ppo(bounded_cartpole(), n(6_144))),
    ]
    return [[name, f"{own:,.0f}", peer, f"{theirs:,.0f}", f"{own / theirs:.2f}"] for name, own, peer, theirs in pairs]


def growth(budgets: tuple[int, int]) -> list[list[str]]:
    command = [sys.executable, "-c", GROWTH.format(env=CONTINUOUS)]
    (short, low), (long, high) = (map(float, subprocess.check_output([*command, str(n)]).split()) for n in budgets)
    extra = f"{1024 * (high - low) / (budgets[1] - budgets[0]):.0f}"
    return [
        [f"{budgets[0]:,}", f"{short:.1f}", f"{low / 1024:.0f}", ""],
        [f"{budgets[1]:,}", f"{long:.1f}", f"{high / 1024:.0f}", extra],
    ]


def measure_all(quick: bool) -> dict[str, Any]:
    scale = 0.02 if quick else 1.0
    return {
        "rates": steps_a_second(scale),
        "growth": growth((int(50_000 * scale), int(500_000 * scale))),
    }


def main() -> None:
    setup = command_line(__doc__)
    th.set_num_threads(1)
    measured = measured_once("throughput", setup, lambda: measure_all(setup.quick))
    headers = {
        "rates": ["Problem", "PG-AIS steps/s", "Peer", "Peer's steps/s", "Ratio"],
        "growth": ["Episodes", "Seconds", "Peak memory (MB)", "Bytes for each further episode"],
    }
    for name, rows in measured.items():
        publish(setup.page("speed.md"), name, table(headers[name], rows))


if __name__ == "__main__":
    main()
