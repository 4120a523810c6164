"""Runs a recorded failure again."""

import math
import os
import warnings
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from algorithms.analysis.failures import Failure
from algorithms.analysis.files import refuse_replacing_a_run
from rare_gym.common.crashes import exit_as_crash
from rare_gym.common.extras import require
from rare_gym.common.flat import flatten_observations
from rare_gym.common.interface import checked_reset
from rare_gym.wrapping.batching import batchable_wrappers, decide_together
from rare_gym.wrapping.outside import scored_step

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
    error: Exception | None = None  # what an undecided episode raised, with its traceback

    def save_gif(self, path: str | os.PathLike[str]) -> None:
        if not self.frames:
            raise ValueError('There are no frames. Replay in an environment made with render_mode="rgb_array".')
        refuse_replacing_a_run(path)
        first, *rest = map(require("PIL.Image", "render").fromarray, self.frames)
        durations = [max(20, round(1000 / self.frames_per_second))] * len(rest) + [LAST_FRAME_MILLISECONDS]
        first.save(path, format="GIF", save_all=True, append_images=rest, duration=durations, loop=0)


def replay(failure: Failure, env: gym.Env) -> Replay:
    result = rerun(failure, env)
    if not result.reproduced:
        warnings.warn(result.message, stacklevel=3)
    return result


def rerun(failure: Failure, env: gym.Env, with_frames: bool = True) -> Replay:
    """An undecided episode is reproduced if it raises or scores NaN again, at the same step."""
    result = _run_once(failure, env, with_frames, batched=False)
    if not result.reproduced and batchable_wrappers([env]):  # a network rounds otherwise in a batch
        return _run_once(failure, env, with_frames, batched=True)
    return result


def _run_once(failure: Failure, env: gym.Env, with_frames: bool, batched: bool) -> Replay:
    observations = []
    frames = []
    wrappers = batchable_wrappers([env]) if batched else []

    def look(observation: Any) -> None:
        observations.append(flatten_observations(env.observation_space, [observation])[0])
        if with_frames and env.render_mode == "rgb_array":
            frames.append(np.array(env.render()))

    score = 0.0
    ended = False
    n_steps = 1  # as a reset that raises is recorded
    error = None
    try:
        with exit_as_crash():
            look(checked_reset(env, seed=failure.seed)[0])
            for n_steps, disturbance in enumerate(failure.disturbances, 1):  # noqa: B007
                if wrappers and (errors := decide_together(wrappers, [disturbance.copy()])):
                    raise errors[0]
                observation, reward, ended, _ = scored_step(env, disturbance.copy())
                look(observation)
                score += reward
                if ended or math.isnan(score):
                    break
    except Exception as raised:
        if not failure.undecided:
            raise
        score = math.nan
        error = raised

    undecided = math.isnan(score)
    score = score if ended else math.nan
    seen = np.array(observations) if observations else failure.observations[:0]
    same_end = undecided if failure.undecided else math.isclose(score, failure.score, rel_tol=TOLERANCE)
    reproduced = same_end and n_steps == len(failure.disturbances)
    outcome = f"the score is {score:.6g}" if error is None else f"it raises {type(error).__name__}: {error}"
    if reproduced:
        message = f"Reproduced: {outcome}, as recorded."
    else:
        recorded = failure.observations[: len(seen)]
        same_path = np.isclose(seen, recorded, rtol=TOLERANCE, atol=TOLERANCE * 1e-3, equal_nan=True).all(axis=1)
        where = "at the end" if same_path.all() else f"at step {same_path.argmin()}"
        message = (
            f"Not reproduced: the replay left the recorded episode {where}, and {outcome}, not "
            f"{failure.error or format(failure.score, '.6g')}. The simulator is not deterministic given its reset "
            "seed, or is not the one that was run. Draw all its randomness from self.np_random."
        )
    return Replay(score, reproduced, message, seen, frames, env.metadata.get("render_fps", 10), error)
