"""SB3's callbacks, for an algorithm that simulates whole batches."""

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from tqdm.auto import tqdm

from algorithms.budget import Budget
from algorithms.simulation.episodes import Episodes


def announce_steps(model: BaseAlgorithm, callback: BaseCallback, episodes: Episodes) -> bool:
    """Call `on_step` once for every `n_envs` steps, as SB3 does. False if the callback asks to stop.

    The calls come after the batch, so no callback can cut an episode short or save half a batch.
    """
    n_steps, first = episodes.n_steps, model.num_timesteps
    dones, rewards = np.zeros(n_steps, dtype=bool), np.zeros(n_steps)
    ends = episodes.lengths.cumsum() - 1
    dones[ends], rewards[ends] = True, episodes.scores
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


class ProgressBar:
    """SB3's own bar counts timesteps, and a budget may be in episodes or seconds."""

    def __init__(self, budget: Budget, shown: bool) -> None:
        self._budget = budget
        self._bar = tqdm(total=100, disable=not shown, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}")

    def update(self, status: str) -> None:
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update(min(100, round(100 * max(self._budget.share_used().values()))) - self._bar.n)

    def close(self) -> None:
        self._bar.close()
