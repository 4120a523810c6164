"""Runs a recorded failure again."""

import math
import os
import warnings
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from algorithms.analysis.failures import Failure
from rare_gym.extras import require
from rare_gym.flat import flatten_observations

TOLERANCE = 1e-6  # some vector environments report float32
LAST_FRAME_MILLISECONDS = 1500


@dataclass(frozen=True, eq=False)
class Replay:
    """`frames` is filled when the environment renders "rgb_array". `score` is NaN if the episode did not end."""

    score: float
    reproduced: bool
    message: str
    observations: np.ndarray = field(repr=False)
    frames: list[np.ndarray] = field(repr=False)
    frames_per_second: float = field(repr=False)

    def save_gif(self, path: str | os.PathLike[str]) -> None:
        if not self.frames:
            raise ValueError('There are no frames. Replay in an environment made with render_mode="rgb_array".')
        first, *rest = map(require("PIL.Image", "render").fromarray, self.frames)
        durations = [max(20, round(1000 / self.frames_per_second))] * len(rest) + [LAST_FRAME_MILLISECONDS]
        first.save(path, format="GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def replay(failure: Failure, env: gym.Env) -> Replay:
    observations, frames = [], []

    def look(observation: Any) -> None:
        observations.append(flatten_observations(env.observation_space, [observation])[0])
        if env.render_mode == "rgb_array":
            frames.append(np.array(env.render()))

    look(env.reset(seed=failure.seed)[0])
    score, ended = 0.0, False
    for disturbance in failure.disturbances:
        observation, reward, terminated, truncated, _ = env.step(disturbance.copy())
        look(observation)
        score += float(reward)
        if ended := terminated or truncated:
            break

    score = score if ended else math.nan
    seen, recorded = np.array(observations), failure.observations
    same_path = np.isclose(seen, recorded[: len(seen)], rtol=TOLERANCE, atol=TOLERANCE * 1e-3).all(axis=1)
    reproduced = math.isclose(score, failure.score, rel_tol=TOLERANCE) and len(seen) == len(recorded)
    message = f"Reproduced: the score is {score:.6g}, as recorded."
    if not reproduced:
        where = "at the end" if same_path.all() else f"at step {same_path.argmin()}"
        message = (
            f"Not reproduced: the replay left the recorded episode {where}, and scored {score:.6g}, not "
            f"{failure.score:.6g}. The simulator is not deterministic given its reset seed, or is not the one that "
            "was run. Draw all its randomness from self.np_random."
        )
        warnings.warn(message, stacklevel=3)
    return Replay(score, reproduced, message, seen, frames, env.metadata.get("render_fps", 10))
