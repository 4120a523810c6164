"""PPO controllers for the benchmarks. Their weights are stored, since training differs from machine to machine.

python -m benchmarks.problems.agents trains any that are missing, and the true values must then be computed again.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from rare_gym.common.extras import require

FOLDER = Path(__file__).parents[1] / "results"


class Training(NamedTuple):
    env_id: str
    normalized: bool = False
    seed: int = 0
    steps: int = 30_000
    maker: Callable[[str], gym.Env] = gym.make

    def make(self) -> gym.Env:
        return self.maker(self.env_id)

    @property
    def path(self) -> Path:
        return FOLDER / f"ppo_{self.env_id}{f'_{self.seed}' if self.seed else ''}.npz"


def _motor(env_id: str) -> gym.Env:
    """It sees the current and the one that is wanted, which is about the motor's rated one."""
    gem = require("gym_electric_motor", "examples")
    options = {"state_filter": ["i"], "tau": 1e-3, "visualization": (), "disable_env_checker": True}
    wanted, solver = gem.reference_generators.ConstReferenceGenerator("i", 0.4), gem.physical_systems.EulerSolver()
    env = gem.make(env_id, reference_generator=wanted, ode_solver=solver, **options)
    return gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(env), 100)


def _reservoir(env_id: str) -> gym.Env:
    mo_gym = require("mo_gymnasium", "examples")
    return mo_gym.wrappers.LinearReward(mo_gym.make(env_id, normalized_action=True, time_limit=500), np.ones(2))


CARTPOLE = Training("CartPole-v1")
HOPPER = Training("Hopper-v5", normalized=True, steps=100_000)
MOTOR = Training("Cont-CC-SeriesDc-v0", normalized=True, maker=_motor)
RESERVOIR = Training("water-reservoir-v0", normalized=True, maker=_reservoir)
PENDULUM = Training("InvertedPendulum-v5", normalized=True)
CARTPOLES = [
    CARTPOLE._replace(seed=seed, steps=steps) for seed, steps in enumerate((10_000, 20_000, 30_000, 50_000, 100_000), 1)
]


def _untrained(training: Training) -> PPO:
    env = make_vec_env(training.make, n_envs=8, seed=training.seed)
    seen = VecNormalize(env) if training.normalized else env
    return PPO("MlpPolicy", seen, n_steps=128, seed=training.seed, device="cpu")


def train(training: Training) -> None:
    model = _untrained(training).learn(training.steps)
    arrays = {name: value.numpy() for name, value in model.policy.state_dict().items() if "value_net" not in name}
    if (normalizer := model.get_vec_normalize_env()) is not None:
        arrays |= {"mean": normalizer.obs_rms.mean, "variance": normalizer.obs_rms.var}
    np.savez(training.path, **arrays)


@cache
def agent(training: Training) -> PPO:
    model = _untrained(training)
    arrays = dict(np.load(training.path))
    if (normalizer := model.get_vec_normalize_env()) is not None:
        normalizer.obs_rms.mean = arrays.pop("mean")
        normalizer.obs_rms.var = arrays.pop("variance")
    model.policy.load_state_dict({name: th.from_numpy(value) for name, value in arrays.items()}, strict=False)
    return model


def in_numpy(training: Training) -> Callable[[np.ndarray], np.ndarray]:
    """The same network without SB3 or torch: observations in columns to logits, or to mean actions."""
    arrays = dict(np.load(training.path))

    def layer(name: str, inputs: np.ndarray) -> np.ndarray:
        return arrays[f"{name}.weight"] @ inputs + arrays[f"{name}.bias"][:, None]

    def forward(seen: np.ndarray) -> np.ndarray:
        if training.normalized:
            seen = ((seen - arrays["mean"][:, None]) / np.sqrt(arrays["variance"][:, None] + 1e-8)).clip(-10, 10)
        hidden = np.tanh(layer("mlp_extractor.policy_net.0", seen.astype(np.float32)))
        return layer("action_net", np.tanh(layer("mlp_extractor.policy_net.2", hidden)))

    return forward


if __name__ == "__main__":
    for one in (CARTPOLE, PENDULUM, HOPPER, MOTOR, RESERVOIR, *CARTPOLES):
        if not one.path.exists():
            train(one)
