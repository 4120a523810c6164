"""What the probe episodes of a problem gave, and whether later plays give the same. Plain data, and saved."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from algorithms.run.episodes import N_EXTRA_COLUMNS, RETURN_COLUMN, STEP_COLUMN, Episodes

# Early steps too, since they still agree between machines when a chaotic system's later ones do not.
STEPS_KEPT = np.array([0, *2 ** np.arange(12)])
MAX_COLUMNS = 64
ROUNDING = 1e-5  # relative; a hundred times float32's
RESIDUE = 1e-12  # of the largest observation; an observation that should be 0 is all rounding
RETRIES = 3  # a simulator with rare noise of its own does not miss this often in a row
# A nudge of the draws shows how much the system amplifies rounding. Beyond CHAOS tolerances nothing can be told.
NUDGE = 1e-6
NUDGE_ALLOWANCE = 10.0
CHAOS = 100.0
# Three noisy plays all lie to one side of three others one time in ten. In 7 of 10 probes, one time in 100,000.
NOISY_PLAYS = 3
MIN_MOVED = 7

Play = Callable[[float], np.ndarray]  # the nudge -> outcomes


def outcomes_of(episodes: Episodes) -> np.ndarray:
    """States at set steps and at the end: (episodes, steps, columns). All NaN for an undecided episode."""
    last = np.column_stack([episodes.final_observations, episodes.lengths, episodes.scores])[:, None]
    running = episodes.lengths[:, None] > STEPS_KEPT
    rows = episodes.starts[:, None] + STEPS_KEPT * running
    n_observed = last.shape[-1] - N_EXTRA_COLUMNS
    columns = [*range(0, n_observed, -(-n_observed // MAX_COLUMNS)), STEP_COLUMN, RETURN_COLUMN]
    states = episodes.states[:, columns]
    last = last[..., columns]
    outcomes = np.concatenate([np.where(running[..., None], states[rows], last), last], axis=1)
    outcomes[episodes.undecided] = np.nan
    return outcomes


@dataclass(frozen=True, eq=False)
class Fingerprint:
    plays: np.ndarray  # (plays, probes, steps, columns); one play stands for several that agreed

    @cached_property
    def probes(self) -> np.ndarray:
        """Those that always ended. The others say nothing: a user may mend a crash and go on."""
        return np.flatnonzero(~np.isnan(self.plays[:, :, -1, STEP_COLUMN]).any(axis=0))

    @cached_property
    def _tolerances(self) -> np.ndarray:
        """(probes, 1, columns)"""
        sizes = np.nan_to_num(np.abs(self.plays[0]), posinf=0.0).max(axis=1, keepdims=True)
        if len(self.probes):
            sizes = np.maximum(sizes, np.median(sizes[self.probes], axis=0))
        tolerances = ROUNDING * sizes + np.finfo(float).tiny
        tolerances[..., :-N_EXTRA_COLUMNS] += RESIDUE * sizes[..., :-N_EXTRA_COLUMNS].max(axis=-1, keepdims=True)
        return tolerances

    @cached_property
    def _stable(self) -> np.ndarray:
        """The columns that came out alike in every play. The observations stand or fall together."""
        plays = self.plays[:, self.probes]
        stable = self._distances(self.probes, plays[0], plays).max(axis=(0, 1, 2), initial=0.0) <= 1
        stable[:-N_EXTRA_COLUMNS] = stable[:-N_EXTRA_COLUMNS].all()
        return stable

    @cached_property
    def repeatable(self) -> bool:
        """Whether a seed and draws fix the episode. Scores that repeat show it only if they are not all alike."""
        scores = self.plays[0, self.probes, -1, RETURN_COLUMN]
        return bool(
            len(scores) and self._stable[-N_EXTRA_COLUMNS:].all() and (self._stable.all() or len(set(scores)) > 1)
        )

    @cached_property
    def is_noisy(self) -> bool:
        """Whether most probes never came out twice alike, so that a play recurs only where its noise does."""
        n_kinds = [len({one.tobytes() for one in self.plays[:, probe]}) for probe in self.probes]
        return not self.repeatable and 2 * n_kinds.count(NOISY_PLAYS) > len(n_kinds)

    def _distances(self, probes: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """In tolerances."""
        with np.errstate(all="ignore"):
            distances = np.nan_to_num(np.abs(first - second) / self._tolerances[probes], nan=np.inf, posinf=np.inf)
        return np.where((first == second) | (np.isnan(first) & np.isnan(second)), 0.0, distances)

    def _gaps(self, probes: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The largest distance in a stable column: (episodes, steps)."""
        return self._distances(probes, first, second)[..., self._stable].max(axis=-1, initial=0.0)

    def astray(self, probes: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Whether each episode of one play differs, for whatever reason."""
        return np.any(self._gaps(probes, self.plays[0, probes], outcomes) > 1, axis=1)

    def agrees(self, probes: np.ndarray, outcomes: np.ndarray) -> bool:
        return not self.astray(probes, outcomes).any()

    def misses(self, probes: np.ndarray, play: Play) -> np.ndarray:
        """Which episodes of a play of `probes` differ by more than rounding or the simulator's own noise explains."""
        if not len(probes):
            return np.empty(0, dtype=int)
        expected = self.plays[0, probes]
        plays = [play(0.0)]
        missed = self.astray(probes, plays[0])
        while missed.any() and len(plays) <= RETRIES:
            plays.append(play(0.0))
            missed &= self.astray(probes, plays[-1])
        if missed.any() and (self._gaps(probes, plays[-2], plays[-1]) <= 1).all():
            amplified = np.maximum.accumulate(self._gaps(probes, plays[-1], play(NUDGE)), axis=1)
            allowed = np.where(amplified > CHAOS, np.inf, 1 + NUDGE_ALLOWANCE * amplified)
            missed &= (self._gaps(probes, expected, plays[-1]) > allowed).any(axis=1)
        if not (missed.any() or self._stable[RETURN_COLUMN]) and len(self.probes) >= MIN_MOVED:
            plays += [play(0.0) for _ in range(NOISY_PLAYS - len(plays))]
            missed = self._moved(probes, np.array(plays[:NOISY_PLAYS]))
        return np.flatnonzero(missed)

    def _moved(self, probes: np.ndarray, plays: np.ndarray) -> np.ndarray:
        """A rank test on the scores, which holds whatever the noise's distribution. Each probe counts once."""
        then = self.plays[:, probes, -1, RETURN_COLUMN]
        now = plays[:, :, -1, RETURN_COLUMN]
        margin = self._tolerances[probes, 0, RETURN_COLUMN]
        moved = (now.min(axis=0) > then.max(axis=0) + margin) | (now.max(axis=0) < then.min(axis=0) - margin)
        return moved & (moved[: len(self.probes)].sum() >= MIN_MOVED)
