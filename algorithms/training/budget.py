"""When a call of `learn` ends, and how large its batches are."""

import math
import time
import warnings

from algorithms.run.run import Run
from rare_gym.common.validation import count, fraction, positive

BATCH_SIZES = (125, 250, 500)  # each splits evenly into waves, and so among workers
MIN_BATCHES = 40  # a climb needs about this many, so the largest size that leaves them is used
BATCH_NUMBERS, NUMBERS_A_STEP = 10_000_000, 16  # that a batch may hold; and those of a step besides its state and draw
BATCH_STEPS = (
    100_000,
    500_000,
)  # the limits on that, so that a wide problem keeps its batches, and a narrow its memory
LEAST_BATCH = 16  # however long the episodes
TIMED_GROWTH = 8  # of the episodes in one batch, under a time limit, from a first that shows what one costs
TIMED_SHARES = (0.7, 0.05)  # a batch takes that share of the time left, or all once it is this share of the limit
CLOSING_SHARES = (0.5, 0.25)  # the closing probes take that share of the opening ones' time; at most this of the limit
GUESSED_LENGTH = 200  # under a limit on steps, at least, until an episode's length is known
MAX_EPISODES = 1_000_000  # with only an error target, a problem that never meets it must still end
CONFIRMATION = 1.25  # an error looks smallest just when the large weights have been missed
NEVER_RELIABLE = (
    "This run never counts as reliable, however long it goes on, so target_relative_error will not stop it before its "
    "other limit. {}"
)


def most_episodes(length: float, width: int) -> int:
    """That are held in memory at once, for episodes of that many steps, whose states and draws have that `width`."""
    steps = min(max(BATCH_NUMBERS / (width + NUMBERS_A_STEP), BATCH_STEPS[0]), BATCH_STEPS[1])
    return max(LEAST_BATCH, int(steps / length))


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
        self.has_only_target = (total_timesteps, total_episodes, max_seconds) == (None,) * 3
        if self.has_only_target:
            total_episodes = MAX_EPISODES
        self.steps = math.inf if total_timesteps is None else count("total_timesteps", total_timesteps)
        self.episodes = math.inf if total_episodes is None else count("total_episodes", total_episodes)
        self.seconds = math.inf if max_seconds is None else positive("max_seconds", max_seconds)
        self._target = (
            None if target_relative_error is None else fraction("target_relative_error", target_relative_error)
        )
        self._confirm_at: float | None = None
        self._warned = False
        self._called = time.monotonic()

    def start(self, run: Run, usual_length: float) -> None:
        """Once the simulator has been probed. That has taken some of the time, and will again at the end."""
        self._run = run
        self._record = record = run.record
        self._started = time.monotonic()
        opening = self._started - self._called
        closing = min(CLOSING_SHARES[0] * opening, CLOSING_SHARES[1] * self.seconds)
        self._seconds_left = max(self.seconds - opening - closing, 1e-9)
        self._usual_length = max(usual_length, GUESSED_LENGTH)
        self._first_episode = record.n_spent
        self._first_step = record.n_steps

    @property
    def episodes_done(self) -> int:
        return self._record.n_spent - self._first_episode

    @property
    def is_confirming(self) -> bool:
        """Whether the error target has been met, so that a better proposal would not end the run any sooner."""
        return self._confirm_at is not None

    def share_used(self, more_episodes: float = 0, more_steps: int = 0) -> dict[str, float]:
        """Of each limit, by its name as a stop reason. The arguments are of a batch that is under way."""
        return {
            "total_episodes": (self.episodes_done + more_episodes) / self.episodes,
            "total_timesteps": (self._record.n_steps - self._first_step + more_steps) / self.steps,
            "max_seconds": (time.monotonic() - self._started) / self._seconds_left,
        }

    def _episodes_left(self) -> float:
        """Exact for a budget of episodes; for the others, at the pace so far."""
        done = self.episodes_done
        left = self.episodes - self.episodes_done
        if not done:
            # Nothing is known yet of an episode's length or cost.
            by_time = 1 if self.seconds < math.inf else left
            by_steps = max(1, self.steps / self._usual_length)
            return min(left, by_time, by_steps)
        shares = self.share_used()
        paced = max(shares["total_timesteps"], shares["max_seconds"])
        return min(left, max(1, done / paced - done)) if paced else left

    def progress(self) -> float:
        if self.stop_reason(check_target=False):
            return 1.0
        return self._record.n_spent / self.expected_episodes()

    def expected_episodes(self) -> float:
        """Of the whole run."""
        return self._record.n_spent + self._episodes_left()

    def next_batch(self, size: int | None, brisk: bool = False) -> int:
        """Without a `size`, one that suits the budget; for a `brisk` climb, the next smaller."""
        left = self._episodes_left()
        if size is None:
            expected = self.expected_episodes()
            sizes = BATCH_SIZES
            size = max((fit for fit in sizes if fit * MIN_BATCHES <= expected), default=sizes[0])
            size = sizes[max(sizes.index(size) - brisk, 0)]
        if self.seconds < math.inf and self.episodes_done:
            left = min(left, self._within_the_time())
        return math.ceil(min(size, left))

    def _within_the_time(self) -> float:
        """The pace so far is only a guess at the next episodes'."""
        done = self.episodes_done
        in_all = done / max(self.share_used()["max_seconds"], 1e-9)
        return max(1, min(TIMED_GROWTH * done, max(TIMED_SHARES[0] * (in_all - done), TIMED_SHARES[1] * in_all)))

    def stop_reason(self, check_target: bool = True) -> str | None:
        if not self.episodes_done:
            return None
        if check_target and self._target_confirmed():
            return "target_relative_error"
        return next((name for name, share in self.share_used().items() if share >= 1), None)

    def _target_confirmed(self) -> bool:
        """The error looks smallest just when the large weights have been missed, so meeting the target once
        only fixes a later point. The run stops there if the target holds still, and the result is reliable."""
        n_episodes = self._record.n_spent
        if self._target is None or (self._confirm_at is not None and n_episodes < self._confirm_at):
            return False
        mean = self._record.mean()
        excused = self._excused_warnings()
        precise = mean.standard_error <= self._target * mean.value
        if not (precise and excused.issuperset(self._run.estimate().warnings)):
            self._confirm_at = None
            return False
        if self._confirm_at is None:
            self._confirm_at = CONFIRMATION * n_episodes
            return False
        return True

    def _excused_warnings(self) -> set[str]:
        """Those that no number of episodes clears, where the run has no other limit to end it."""
        final = [doubt.warning for doubt in self._record.doubts if doubt.is_final]
        if final and not (self.has_only_target or self._warned or self._record.is_nominal.all()):
            self._warned = True
            warnings.warn(NEVER_RELIABLE.format(final[0]), stacklevel=2)
        return set(final if self.has_only_target else ())
