"""What a run shows while it goes: the logged values and the progress bar."""

import numpy as np
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import configure_logger
from tqdm.auto import tqdm

from algorithms.estimation.record import Record
from algorithms.training.budget import Budget
from rare_gym.common.extras import require


def new_logger(verbose: int, tensorboard_log: str | None, name: str, reset_num_timesteps: bool) -> Logger:
    if tensorboard_log is not None:
        require("tensorboard", "tensorboard")
    return configure_logger(verbose, tensorboard_log, name, reset_num_timesteps)


def log_last_batch(logger: Logger, record: Record, level: float) -> None:
    batch = record.batches[-1]
    mean = record.mean()
    if np.isfinite(level):
        logger.record("rollout/level", level)
    logger.record("rollout/failure_fraction", float(np.mean(batch.scores > record.threshold)))
    logger.record("rollout/ep_len_mean", batch.n_steps / len(batch.scores))
    logger.record("estimate/probability", mean.value)
    logger.record("estimate/effective_sample_size", mean.effective_size)
    if mean.value > 0:
        logger.record("estimate/relative_error", mean.standard_error / mean.value)


class ProgressBar:
    """SB3's own bar counts timesteps, and a budget may be in episodes or seconds."""

    def __init__(self, budget: Budget, shown: bool, usual_length: float) -> None:
        self._budget = budget
        self._length = usual_length
        self._n_steps = self._n_ended = 0  # of the batch that is under way
        self._bar = tqdm(
            total=100, disable=not shown, miniters=0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
        )

    def count(self, n_steps: int, n_ended: int) -> None:
        """As they are simulated, since a batch may take an hour."""
        if not self._bar.disable:
            self._n_steps += n_steps
            self._n_ended += n_ended
            self._show(max(self._n_ended, self._n_steps / self._length if self._length > 1 else 0), 99)

    def update(self, record: Record) -> None:
        if self._bar.disable or not record.n_spent:
            return
        self._n_steps = self._n_ended = 0
        self._length = record.n_steps / record.n_spent
        estimate = f", estimate {record.mean().value:.3g}" if record.batches else ""
        self._bar.set_postfix_str(f"{record.n_spent:,} episodes{estimate}", refresh=False)
        self._show(0, 100)

    def _show(self, n_episodes: float, most: int) -> None:
        percent = min(most, 100 * max(self._budget.share_used(n_episodes, self._n_steps).values()))
        self._bar.update(max(0, percent - self._bar.n))

    def close(self) -> None:
        self._bar.close()
