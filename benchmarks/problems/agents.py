"""PPO controllers for the benchmarks. Their weights are stored, since training differs from machine to machine.

python -m benchmarks.problems.agents trains any that are missing, and the true values must then be computed again.
"""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import torch as th
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

FOLDER = Path(__file__).parents[1] / "results"
CARTPOLE = "CartPole-v1"
PENDULUM = "InvertedPendulum-v5"
NORMALIZED = {CARTPOLE: False, PENDULUM: True}
TRAINING_STEPS = 30_000


def _untrained(env_id: str) -> PPO:
    env = make_vec_env(env_id, n_envs=8, seed=0)
    return PPO("MlpPolicy", VecNormalize(env) if NORMALIZED[env_id] else env, n_steps=128, seed=0, device="cpu")


def _path(env_id: str) -> Path:
    return FOLDER / f"ppo_{env_id}.npz"


def train(env_id: str) -> None:
    model = _untrained(env_id).learn(TRAINING_STEPS)
    arrays = {name: value.numpy() for name, value in model.policy.state_dict().items() if "value_net" not in name}
    if (normalizer := model.get_vec_normalize_env()) is not None:
        arrays |= {"mean": normalizer.obs_rms.mean, "variance": normalizer.obs_rms.var}
    np.savez(_path(env_id), **arrays)


@cache
def agent(env_id: str) -> PPO:
    model = _untrained(env_id)
    arrays = dict(np.load(_path(env_id)))
    if (normalizer := model.get_vec_normalize_env()) is not None:
        normalizer.obs_rms.mean = arrays.pop("mean")
        normalizer.obs_rms.var = arrays.pop("variance")
    model.policy.load_state_dict({name: th.from_numpy(value) for name, value in arrays.items()}, strict=False)
    return model


def in_numpy(env_id: str) -> Callable[[np.ndarray], np.ndarray]:
    """The same network without SB3 or torch: observations in columns to logits, or to mean actions."""
    arrays = dict(np.load(_path(env_id)))

    def layer(name: str, inputs: np.ndarray) -> np.ndarray:
        return arrays[f"{name}.weight"] @ inputs + arrays[f"{name}.bias"][:, None]

    def forward(seen: np.ndarray) -> np.ndarray:
        if NORMALIZED[env_id]:
            seen = ((seen - arrays["mean"][:, None]) / np.sqrt(arrays["variance"][:, None] + 1e-8)).clip(-10, 10)
        hidden = np.tanh(layer("mlp_extractor.policy_net.0", seen.astype(np.float32)))
        return layer("action_net", np.tanh(layer("mlp_extractor.policy_net.2", hidden)))

    return forward


if __name__ == "__main__":
    for name in NORMALIZED:
        if not _path(name).exists():
            train(name)
