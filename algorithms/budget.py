"""When a call of `learn` ends, and how large its batches are."""

import math
import time

from algorithms.estimation.estimator import estimate_from
from algorithms.estimation.record import Record
from rare_gym.validation import count, fraction, positive

# With only an error target, a problem that never meets it must still end.
DEFAULT_MAX_EPISODES = 1_000_000
# Batches that split evenly into waves, and so among workers. The largest that leaves MIN_BATCHES is used.
BATCH_SIZES = (125, 250, 500)
MIN_BATCHES = 40
FIRST_TIMED_BATCH = 16
CONFIRMATION = 1.25


class Budget:
    """Episodes and steps count from the start of the call; progress, as in SB3, from the start of the run."""

    def __init__(
        self,
        total_timesteps: int | None,
        total_episodes: int | None,
        target_relative_error: float | None,
        max_seconds: float | None,
    ) -> None:
        if (total_timesteps, total_episodes, target_relative_error, max_seconds) == (None,) * 4:
            raise ValueError(
                "learn() needs a budget: total_episodes, total_timesteps, max_seconds or target_relative_error."
            )
        if (total_timesteps, total_episodes, max_seconds) == (None,) * 3:
            total_episodes = DEFAULT_MAX_EPISODES
        self.steps = math.inf if total_timesteps is None else count("total_timesteps", total_timesteps)
        self.episodes = math.inf if total_episodes is None else count("total_episodes", total_episodes)
        self.seconds = math.inf if max_seconds is None else positive("max_seconds", max_seconds)
        self._target = (
            None if target_relative_error is None else fraction("target_relative_error", target_relative_error)
        )
        self._confirm_at: float | None = None

    def start(self, record: Record) -> None:
        self._record, self._started = record, time.monotonic()
        self._first_episode, self._first_step = record.n_episodes, record.n_steps

    @property
    def episodes_done(self) -> int:
        return self._record.n_episodes - self._first_episode

    def share_used(self) -> dict[str, float]:
        """Of each limit, by its name as a stop reason."""
        return {
            "total_episodes": self.episodes_done / self.episodes,
            "total_timesteps": (self._record.n_steps - self._first_step) / self.steps,
            "max_seconds": (time.monotonic() - self._started) / self.seconds,
        }

    def _episodes_left(self) -> float:
        """Exact for a budget of episodes; for the others, at the pace so far."""
        done, left = self.episodes_done, self.episodes - self.episodes_done
        if not done:
            # Nothing is known yet of an episode's length or cost.
            return min(left, FIRST_TIMED_BATCH if self.seconds < math.inf else left, max(1, self.steps / 200))
        shares = self.share_used()
        paced = max(shares["total_timesteps"], shares["max_seconds"])
        return min(left, max(1, done / paced - done)) if paced else left

    def progress(self) -> float:
        if self.stop_reason(check_target=False):
            return 1.0
        return self._record.n_episodes / (self._record.n_episodes + self._episodes_left())

    def next_batch(self, size: int | None) -> int:
        left = self._episodes_left()
        if size is None:
            expected = self._record.n_episodes + left
            size = max(fit for fit in BATCH_SIZES if fit == BATCH_SIZES[0] or fit * MIN_BATCHES <= expected)
        return math.ceil(min(size, left))

    def stop_reason(self, check_target: bool = True) -> str | None:
        if not self.episodes_done:
            return None
        if check_target and self._target_confirmed():
            return "target_relative_error"
        return next((name for name, share in self.share_used().items() if share >= 1), None)

    def _target_confirmed(self) -> bool:
        """The error looks smallest just when the large weights have been missed, so meeting the target once
        only fixes a later point. The run stops there if the target holds still, and the result is reliable."""
        n_episodes = self._record.n_episodes
        if self._target is None or (self._confirm_at is not None and n_episodes < self._confirm_at):
            return False
        mean = self._record.mean()
        if not (mean.standard_error <= self._target * mean.value and estimate_from(self._record, "").reliable):
            self._confirm_at = None
            return False
        if self._confirm_at is None:
            self._confirm_at = CONFIRMATION * n_episodes
            return False
        return True
