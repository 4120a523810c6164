"""SB3's callbacks, for an algorithm that simulates whole batches."""

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from algorithms.run.episodes import Episodes


class BatchCallback(BaseCallback):
    """Hears only of whole batches, and so costs nothing for each step."""

    def _on_step(self) -> bool:
        return True


def announce_steps(model: BaseAlgorithm, callback: BaseCallback, episodes: Episodes) -> bool:
    """Call `on_step` once for every `n_envs` steps, as SB3 does. False if the callback asks to stop.

    The calls come after the batch, so no callback can cut an episode short or save half a batch.
    """
    if isinstance(callback, BatchCallback):
        return True
    n_steps = episodes.n_steps
    first = model.num_timesteps
    dones = np.zeros(n_steps, dtype=bool)
    rewards = np.zeros(n_steps)
    ends = episodes.lengths.cumsum() - 1
    dones[ends] = True
    rewards[ends] = episodes.scores
    infos: list[dict[str, object]] = [{} for _ in range(model.n_envs)]
    for start in range(0, n_steps, model.n_envs):
        rows = slice(start, min(start + model.n_envs, n_steps))
        model.num_timesteps = first + rows.stop
        callback.update_locals(
            {"dones": dones[rows], "rewards": rewards[rows], "actions": episodes.actions[rows], "infos": infos}
        )
        if not callback.on_step():
            return False
    return True
