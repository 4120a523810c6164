"""Draws the onset k, and weighs over every onset that an episode could have had.

With pi the onsets' chances, and c_t the running sum of the burst's log-ratios, the ratio after step t is

    q / p = sum over k <= t of pi_k exp(c_t - c_(k-1)) + sum over k > t of pi_k.

Once the gauge has passed the episode's goal, the draws are nominal again, and c stays as it is.
"""

import numpy as np

from algorithms.proposals.onset.gauge import Gauge
from algorithms.proposals.sampler import Sampler, nominal_draws
from algorithms.run.episodes import STEP_COLUMN, Drawn, Episodes, MemberDraw, mixed_over_episodes, running_sums
from algorithms.simulation.simulators.base import MAX_SEPARABLE
from rare_gym.nominal import Layout

STEP_STRIDE = 0x9E3779B97F4A7C15F39CC0605CEDC835  # in the burst's stream; that of NumPy's own jumps


class OnsetSampler(Sampler):
    """`burst` must draw each step from its state alone.

    `chances` has an entry for each step that may be the onset. An episode has any of the `goals`, all as likely.
    """

    def __init__(self, burst: Sampler, layout: Layout, chances: np.ndarray, gauge: Gauge, goals: np.ndarray) -> None:
        self.resamples = burst.resamples
        self._burst = burst
        self._layout = layout
        self._chances = chances
        self._gauge = gauge
        self._goals = goals

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        onsets = rng.choice(len(self._chances), len(normals), p=self._chances).astype(float)
        goals = rng.choice(self._goals, len(normals))
        # Who bursts must change neither the randomness nor the rounding of the others' draws.
        stream = np.random.PCG64(int(rng.integers(2**63)))
        draw_burst, first = self._burst.begin(normals, np.random.Generator(stream)), stream.state

        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            onsets[slots[self._gauge(states) > goals[slots]]] = np.inf
            draws = nominal_draws(self._layout, len(slots), log_probs, rng)
            noted = np.full(len(slots), np.nan if self.resamples else 0.0)
            if (on := onsets[slots] <= states[:, STEP_COLUMN]).any():
                stream.state = first
                stream.advance(int(states[0, STEP_COLUMN]) * STEP_STRIDE)
                rows = slice(None) if len(normals) <= MAX_SEPARABLE else on
                burst = draw_burst(slots[rows], states[rows], log_probs if len(log_probs) == 1 else log_probs[rows])
                draws[on], noted[on] = burst.draws[on[rows]], burst.log_ratios[on[rows]]
            return Drawn(draws, noted)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        return self._mixed(episodes, np.full(episodes.n_steps, np.nan), rng)

    def own_log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        return self._mixed(episodes, episodes.noted_log_ratios, rng)

    def _mixed(self, episodes: Episodes, noted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`noted` holds the burst's log-ratios where they are known."""
        readings = self._gauge(episodes.states)
        is_over = [running_sums(readings > goal, episodes.lengths) > 0 for goal in self._goals]
        of_burst = np.where(np.all(is_over, axis=0), 0.0, noted)
        if (unknown := np.isnan(of_burst)).any():
            of_burst[unknown] = self._burst.log_ratios(episodes.steps_where(unknown), rng)
        of_goals = np.array([self._over_onsets(episodes, np.where(one, 0.0, of_burst)) for one in is_over])
        n_goals = len(of_goals)
        return of_goals[0] if n_goals == 1 else mixed_over_episodes(of_goals, np.full(n_goals, 1 / n_goals), episodes)

    def _over_onsets(self, episodes: Episodes, of_burst: np.ndarray) -> np.ndarray:
        chances = np.pad(self._chances, (0, max(1, episodes.lengths.max() + 1 - len(self._chances))))
        with np.errstate(divide="ignore"):
            log_chances, log_later = np.log(chances), np.log(chances[::-1].cumsum()[::-1][1:])
        parts = []
        for own in np.split(of_burst, episodes.starts[1:]):
            sums = own.cumsum()
            begun = sums + np.logaddexp.accumulate(log_chances[: len(own)] - (sums - own))
            parts.append(np.diff(np.logaddexp(begun, log_later[: len(own)]), prepend=0.0))
        return np.concatenate(parts)
