"""Fixed, wide proposals that keep looking where the learned ones do not.

A failure mode that the score hides at low levels is never reached by climbing. If a scout meets it,
its episode gets a large weight, and so shows in both the training and the standard error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from algorithms.run.episodes import STEP_COLUMN, Drawn, Episodes, MemberDraw, mixed_over_episodes, running_sums
from rare_gym.nominal import Layout
from rare_gym.nominal.base import choose, chosen_log_probs

STEADY_VARIANCE = 12.0  # that the steady scout adds to an episode's summed draws
STEADY_CHOICES = 8.0  # uniform choices an episode
MAX_STEADY_RATE = 0.75  # so that a short episode keeps some nominal choices
BURSTS = 1.5  # an episode; more would blur what caused a failure
MAX_BURST_RATE = 0.5  # so that a short episode keeps some calm steps
BURST_SCALE = 4.0  # puts rare single draws within reach
BURST_PERSISTENCE = 0.6  # a controller forgets all but disturbances in a row
SHOVE_STRETCHES = 4  # an episode; twice the steady push, which can hold a control

ScoutDraw = Callable[[np.ndarray, np.ndarray], np.ndarray]  # slots, the nominal's log-probabilities -> draws


@dataclass(frozen=True)
class Scout:
    """The nominal itself. Subclasses widen it."""

    layout: Layout

    def start(self, offsets: np.ndarray, rng: np.random.Generator) -> ScoutDraw:
        """How to draw in one wave. `offsets` has a row of standard normals for each episode."""
        return lambda slots, log_probs: self._draw(len(slots), log_probs, 0.0, rng)

    def begin(self, offsets: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        draw = self.start(offsets, rng)
        return lambda slots, states, log_probs: Drawn.plainly(draw(slots, log_probs))

    def log_ratios(self, episodes: Episodes) -> np.ndarray:
        """log q - log p of each step, given the episode's earlier steps."""
        return np.zeros(len(episodes.draws))

    def _draw(
        self, n_rows: int, log_probs: np.ndarray, scramble: float | np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        normals = rng.standard_normal((n_rows, self.layout.n_normals), dtype=np.float32)
        if not self.layout.n_choices:
            return normals
        probs = np.broadcast_to(scrambled(np.exp(log_probs), log_probs, scramble), (n_rows, *self.layout[1:]))
        return np.hstack([normals, choose(probs, rng)], dtype=np.float32)

    def _uniform_log_ratios(self, episodes: Episodes) -> np.ndarray:
        """Of a uniform choice to the nominal's: (steps, choices)."""
        log_probs = episodes.nominal_log_probs
        chosen = chosen_log_probs(log_probs, episodes.draws[:, self.layout.n_normals :])
        return -np.log(np.isfinite(log_probs).sum(axis=-1)) - chosen


@dataclass(frozen=True)
class SteadyScout(Scout):
    """Pushes all episode long."""

    drift: float  # deviation of an offset added to the normals, drawn once an episode
    scramble_rate: float  # chance that a choice is uniform over its possible categories

    def start(self, offsets: np.ndarray, rng: np.random.Generator) -> ScoutDraw:
        def draw(slots: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
            draws = self._draw(len(slots), log_probs, self.scramble_rate, rng)
            draws[:, : self.layout.n_normals] += self.drift * offsets[slots]
            return draws

        return draw

    def log_ratios(self, episodes: Episodes) -> np.ndarray:
        ratios = super().log_ratios(episodes)
        n_normals = self.layout.n_normals
        if n_normals:
            ratios += _offset_log_ratios(episodes.draws[:, :n_normals], episodes.states[:, STEP_COLUMN], self.drift)
        if self.layout.n_choices:
            uniform = math.log(self.scramble_rate) + self._uniform_log_ratios(episodes)
            ratios += np.logaddexp(math.log1p(-self.scramble_rate), uniform).sum(axis=1)
        return ratios


@dataclass(frozen=True)
class ShoveScout(Scout):
    """Pushes through one stretch of the episode, and so harder than the steady scout: enough to hold a control."""

    drift: float
    stretch: int  # steps
    n_stretches: int

    def start(self, offsets: np.ndarray, rng: np.random.Generator) -> ScoutDraw:
        chosen = rng.integers(self.n_stretches, size=len(offsets))
        steps = np.zeros(len(offsets), dtype=int)

        def draw(slots: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
            draws = self._draw(len(slots), log_probs, 0.0, rng)
            shoved = steps[slots] // self.stretch == chosen[slots]
            draws[:, : self.layout.n_normals] += self.drift * offsets[slots] * shoved[:, None]
            steps[slots] += 1
            return draws

        return draw

    def log_ratios(self, episodes: Episodes) -> np.ndarray:
        stretches, steps = np.divmod(episodes.states[:, STEP_COLUMN], self.stretch)
        if_shoved = _offset_log_ratios(episodes.draws[:, : self.layout.n_normals], steps, self.drift)
        in_each = if_shoved * (stretches == np.arange(self.n_stretches)[:, None])
        return mixed_over_episodes(in_each, np.full(self.n_stretches, 1 / self.n_stretches), episodes)


def _offset_log_ratios(normals: np.ndarray, steps: np.ndarray, drift: float) -> np.ndarray:
    """Of normals with an offset, which is drawn anew wherever `steps` starts from zero.

    With the offset integrated out, the next draw is normal about the shrunk mean of the earlier ones.
    """
    normals = normals.astype(np.float64)
    lengths = np.diff(np.flatnonzero(steps == 0), append=len(steps))
    shrinkage = 1 / (steps + drift**-2)
    surprise = normals - (running_sums(normals, lengths) - normals) * shrinkage[:, None]
    ratios = 0.5 * ((normals**2).sum(axis=1) - (surprise**2).sum(axis=1) / (1 + shrinkage))
    return ratios - 0.5 * normals.shape[1] * np.log1p(shrinkage)


@dataclass(frozen=True)
class BurstScout(Scout):
    """Leaves the nominal alone but for short bursts, since a controller forgets all but disturbances in a row.

    Each coordinate bursts on its own. A bursting normal is `scale` times as wide, and a choice uniform.
    """

    onset_rate: float
    scale: float
    persistence: float  # the chance that a burst goes on for another step

    def start(self, offsets: np.ndarray, rng: np.random.Generator) -> ScoutDraw:
        n_normals, n_choices, _ = self.layout
        bursting = np.zeros((len(offsets), n_normals + n_choices), dtype=bool)

        def draw(slots: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
            chances = np.where(bursting[slots], self.persistence, self.onset_rate)
            bursting[slots] = now = rng.random(chances.shape) < chances
            draws = self._draw(len(slots), log_probs, now[:, n_normals:, None], rng)
            draws[:, :n_normals][now[:, :n_normals]] *= self.scale
            return draws

        return draw

    def log_ratios(self, episodes: Episodes) -> np.ndarray:
        """By the forward filter of the hidden calm-or-burst chain."""
        normals = episodes.draws[:, : self.layout.n_normals].astype(np.float64)
        in_burst = 0.5 * (1 - self.scale**-2) * normals**2 - math.log(self.scale)
        if self.layout.n_choices:
            in_burst = np.hstack([in_burst, self._uniform_log_ratios(episodes)])
        in_burst = np.exp(in_burst.clip(max=700))
        longest_first = np.argsort(-episodes.lengths)
        starts = episodes.starts[longest_first]
        lengths = episodes.lengths[longest_first]
        belief = np.full((len(starts), in_burst.shape[1]), self.onset_rate)
        ratios = np.empty(in_burst.shape)
        for step in range(lengths[0]):
            rows = starts[lengths > step] + step
            explained = belief[: len(rows)] * in_burst[rows]
            ratios[rows] = ratio = 1 - belief[: len(rows)] + explained
            belief = self.onset_rate + (self.persistence - self.onset_rate) * explained / ratio
        return np.log(ratios).sum(axis=1)


def scrambled(probs: np.ndarray, nominal_log_probs: np.ndarray, rate: float | np.ndarray) -> np.ndarray:
    """`probs` mixed with the uniform distribution over the categories that the nominal allows."""
    possible = np.isfinite(nominal_log_probs)
    return (1 - rate) * probs + possible * (rate / possible.sum(axis=-1, keepdims=True))


def per_draw(per_episode: float, n_draws: float, most: float) -> float:
    """The chance at each of an episode's draws that makes something happen `per_episode` times."""
    return min(most, per_episode / n_draws) if n_draws else 0.0


def scouts_for(layout: Layout, mean_length: float, shoving: bool = False) -> list[Scout]:
    n_normals, n_choices, _ = layout
    drift = math.sqrt(STEADY_VARIANCE / (mean_length * math.sqrt(n_normals))) if n_normals else 0.0
    scramble_rate = per_draw(STEADY_CHOICES, mean_length * n_choices, MAX_STEADY_RATE)
    onset_rate = per_draw(BURSTS, mean_length * (n_normals + n_choices), MAX_BURST_RATE)
    scouts: list[Scout] = [
        SteadyScout(layout, drift, scramble_rate),
        BurstScout(layout, onset_rate, BURST_SCALE, BURST_PERSISTENCE),
    ]
    if shoving and n_normals:
        stretch = math.ceil(mean_length / SHOVE_STRETCHES)
        scouts.append(ShoveScout(layout, drift * math.sqrt(mean_length / stretch), stretch, SHOVE_STRETCHES))
    return scouts
