"""Recent episodes with their weights, for training.

Throughout the package, a *log-ratio* is log q - log p, and a *log-weight* is log p - log q.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import BaseBuffer

from algorithms.estimation.weights import levelled_weights, log_sum
from algorithms.run.episodes import Ragged, evenly_picked, running_sums
from algorithms.training.standardizer import Standardizer
from rare_gym.nominal import Layout

BUFFER_BYTES = 64 * 2**20  # bounds memory, and a saved file
OLD_ELITES_SHARE = 0.7  # of a full buffer, at most; the rest is a fair sample of the latest episodes
LEVELLED_SHARE = 0.3  # training weights are capped to this effective share, or the heavy are memorised
LEVELLED_SIZE = 1_000.0  # or to this effective size, which is enough by itself
FINDS_SHARE = 0.1  # of the training weight for defensive finds, whose own weights are tiny
FINDS_FOR_FULL_SHARE = 30  # fewer get less, since one stray episode would teach noise
LEAST_WHOLE_EPISODES = 4  # in a gradient step, whose weights are compared with each other


@dataclass(frozen=True)
class Rollouts(Ragged):
    PER_STEP = ("states", "draws", "nominal_log_probs", "controls", "step_log_weights", "partial_log_weights")
    states: np.ndarray
    draws: np.ndarray
    nominal_log_probs: np.ndarray
    controls: np.ndarray  # no columns unless the control is tilted
    step_log_weights: np.ndarray  # log p(a|s) - log q(a|s), where q is the whole mixture given the steps before
    partial_log_weights: np.ndarray  # up to and including the step
    scores: np.ndarray
    log_weights: np.ndarray
    start_log_weights: np.ndarray  # of the choice among starts alone; minus infinity if it is kept for its score
    initial_log_weights: np.ndarray  # of that and the held values
    owners: np.ndarray  # the learned proposal under which the episode is likeliest
    defensive_finds: np.ndarray  # a defensive component explains the episode far better than any learned one

    def with_log_weights(self, log_weights: np.ndarray) -> "Rollouts":
        """Each spread evenly over its episode's steps."""
        of_steps = np.repeat(log_weights / self.lengths, self.lengths)
        partial = running_sums(of_steps, self.lengths).astype(np.float32)
        return replace(
            self, log_weights=log_weights, step_log_weights=of_steps.astype(np.float32), partial_log_weights=partial
        )


def training_weights(log_weights: np.ndarray, defensive_finds: np.ndarray) -> np.ndarray:
    level_out = functools.partial(levelled_weights, share=LEVELLED_SHARE, enough=LEVELLED_SIZE)
    weights = level_out(log_weights)
    if defensive_finds.any():
        # A defensive find comes with stray disturbances that make its weight tiny, however much its mode
        # matters. Teaching it anyway lets the proposal draw that mode cleanly, and so weigh it.
        share = FINDS_SHARE * min(1.0, defensive_finds.sum() / FINDS_FOR_FULL_SHARE)
        weights *= 1 - share
        weights[defensive_finds] += share * level_out(log_weights[defensive_finds])
    return weights


class Elites(NamedTuple):
    episodes: np.ndarray
    weights: np.ndarray  # for training; they sum to 1


class Steps(NamedTuple):
    """Tensors whose axes are (gradient step, proposal, ..., row)."""

    features: th.Tensor
    draws: th.Tensor
    nominal_log_probs: th.Tensor

    def at(self, index: int) -> "Steps":
        return Steps(*(tensor[index] for tensor in self))

    def split(self, n_rows: list[int]) -> Iterator["Steps"]:
        return map(Steps, *(tensor.split_with_sizes(n_rows, dim=-1) for tensor in self))


class WholeEpisodes(NamedTuple):
    """Those of one gradient step. Each proposal's steps are padded to the same number."""

    episodes: np.ndarray  # (proposals, episodes)
    rows: np.ndarray  # (proposals, steps)
    places: np.ndarray  # (proposals, steps): which of its episodes a step belongs to; one beyond them for padding


class RolloutBuffer(BaseBuffer):
    """The latest whole episodes: at most `max_episodes`, `buffer_size` steps and `BUFFER_BYTES`."""

    data: Rollouts

    def __init__(
        self,
        buffer_size: int,
        max_episodes: int,
        layout: Layout,
        standardizer: Standardizer,
        device: th.device,
    ) -> None:
        states = spaces.Box(-np.inf, np.inf, standardizer.transform.shape[1:])
        draws = spaces.Box(-np.inf, np.inf, (layout.n_normals + layout.n_choices,))
        super().__init__(buffer_size, states, draws, device)
        self._max_episodes = max_episodes
        self._standardizer = standardizer

    def add(self, rollouts: Rollouts, level: float = np.inf) -> None:
        """Where the steps do not all fit, episodes above `level` outlast the others."""
        self.data = Rollouts.join([self._kept_beside(rollouts, level), rollouts]) if self.pos else rollouts
        self.pos = len(self.data.states)

    def _kept_beside(self, rollouts: Rollouts, level: float) -> Rollouts:
        step_bytes = sum(getattr(rollouts, name)[0].nbytes for name in Rollouts.PER_STEP)
        room = min(self.buffer_size, BUFFER_BYTES // step_bytes) - rollouts.n_steps
        old = self.data.last(self._max_episodes - len(rollouts))
        if old.n_steps <= room:
            return old
        is_recent = old.lengths[::-1].cumsum()[::-1] <= (1 - OLD_ELITES_SHARE) * room
        order = np.lexsort((np.arange(len(old)), is_recent | (old.scores > level)))[::-1]
        is_kept = np.zeros(len(old), dtype=bool)
        is_kept[order[old.lengths[order].cumsum() <= room]] = True
        is_sample = np.logical_and.accumulate(is_kept[::-1])[::-1]
        old = replace(old, start_log_weights=np.where(is_sample, old.start_log_weights, -np.inf))
        return old.take(np.flatnonzero(is_kept))

    def leave_out(self, episodes: np.ndarray) -> None:
        """They are elites no more, at any level."""
        if len(episodes):
            self.data = replace(self.data, scores=self.data.scores.copy())
            self.data.scores[episodes] = -np.inf

    def owned_by(self, member: int, among: np.ndarray) -> np.ndarray:
        """The member's own episodes among those given; all of them if it has none, so that it can recover."""
        own = among & (self.data.owners == member)
        return np.flatnonzero(own if own.any() else among)

    def elites(self, levels: np.ndarray, levelled: bool = True) -> list[Elites]:
        """For each proposal, its episodes above its level."""
        found = []
        for member, level in enumerate(levels):
            above = self.data.scores > level
            episodes = self.owned_by(member, above if above.any() else self.data.scores == self.data.scores.max())
            log_weights = self.data.log_weights[episodes]
            if levelled:
                weights = training_weights(log_weights, self.data.defensive_finds[episodes])
            else:
                weights = np.exp(log_weights - log_sum(log_weights))
            found.append(Elites(episodes, weights))
        return found

    def elite_rows(self, elites: list[Elites], n_steps: int, n_rows: int, rng: np.random.Generator) -> np.ndarray:
        """Steps of elites in proportion to weight, so as under the ideal proposal: (n_steps, proposals, n_rows)."""
        return np.stack([self.data.draw_rows(*part, (n_steps, n_rows), rng) for part in elites], axis=1)

    def whole_elites(
        self, elites: list[Elites], n_steps: int, n_rows: int, rng: np.random.Generator
    ) -> Iterator[WholeEpisodes]:
        """For each gradient step, elites in proportion to weight, with about `n_rows` steps for each proposal."""
        lengths = self.data.lengths
        starts = self.data.starts
        mean_length = np.mean([part.weights @ lengths[part.episodes] for part in elites])
        n_each = max(LEAST_WHOLE_EPISODES, round(n_rows / mean_length))
        picked = [rng.permutation(part.episodes[evenly_picked(part.weights, n_steps * n_each, rng)]) for part in elites]
        members = np.arange(len(elites))[:, None]
        for episodes in np.reshape(picked, (len(elites), n_steps, n_each)).swapaxes(0, 1):
            ends = lengths[episodes].cumsum(axis=1)
            columns = np.arange(ends[:, -1].max())
            places = np.array([own.searchsorted(columns, "right") for own in ends])
            shifts = (starts[episodes] - ends + lengths[episodes])[members, np.minimum(places, n_each - 1)]
            yield WholeEpisodes(episodes, np.where(places < n_each, columns + shifts, 0), places)

    def pooled_weights(self, elites: list[Elites]) -> np.ndarray:
        """For each episode; they sum to 1, with every proposal's elites counting alike."""
        return np.mean([np.bincount(*part, minlength=len(self.data)) for part in elites], axis=0)

    def elite_weights(self, elites: list[Elites], rows: np.ndarray) -> np.ndarray:
        """1{R > level} w at rows (..., proposals, n), scaled to a mean of 1 over each proposal's own episodes."""
        weights = np.zeros((len(elites), len(self.data)))
        for member, (episodes, shares) in enumerate(elites):
            n_owned = len(self.owned_by(member, np.ones(len(self.data), dtype=bool)))
            weights[member, episodes] = shares * n_owned
        return weights[np.arange(len(elites))[:, None], self.episodes_of(rows)]

    def uniform_rows(self, n_members: int, n_steps: int, n_rows: int, rng: np.random.Generator) -> np.ndarray:
        """Any steps of each proposal's own episodes: (n_steps, proposals, n_rows)."""
        parts = [self.owned_by(member, np.ones(len(self.data), dtype=bool)) for member in range(n_members)]
        return np.stack(
            [self.data.draw_rows(part, np.ones(len(part)), (n_steps, n_rows), rng) for part in parts], axis=1
        )

    def latest_rows(self, n_members: int, n_steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The last `n_steps` steps by owner, padded to (proposals, most rows), and which entries are no padding."""
        latest = np.arange(self.pos - n_steps, self.pos)
        owners = self.data.owners[self.episodes_of(latest)]
        counts = np.bincount(owners, minlength=n_members)
        present = np.arange(counts.max()) < counts[:, None]
        rows = np.full(present.shape, latest[0])
        rows[present] = latest[np.argsort(owners, kind="stable")]
        return rows, present

    def episodes_of(self, rows: np.ndarray) -> np.ndarray:
        return np.repeat(np.arange(len(self.data)), self.data.lengths)[rows]

    def steps(self, rows: np.ndarray, data: Any = None) -> Steps:
        """Of its own episodes, or of others that are given."""
        data, last = data or self.data, rows.ndim - 1
        return Steps(
            self.tensor(self._standardizer.frozen()(data.states.take(rows, axis=0))),
            self.tensor(np.moveaxis(data.draws.take(rows, axis=0), last, -1)),
            self.tensor(np.moveaxis(data.nominal_log_probs.take(rows, axis=0), last, -1)),
        )

    def tensor(self, array: np.ndarray) -> th.Tensor:
        return self.to_torch(np.ascontiguousarray(array, dtype=np.float32), copy=False)

    def _get_samples(self, batch_inds: np.ndarray, env: Any = None) -> Any:
        return self.steps(batch_inds)


class Transitions(NamedTuple):
    now: Steps
    next: Steps  # meaningless where the episode ended
    ended: th.Tensor
    scores: np.ndarray  # of the whole episode
    partial_log_weights: np.ndarray
    remaining_log_weights: np.ndarray  # of the steps after this one


class ReplayBuffer(RolloutBuffer):
    """Adds what a Bellman update needs."""

    def transitions(self, rows: np.ndarray) -> Transitions:
        episodes = self.episodes_of(rows)
        ended = rows + 1 == self.data.lengths.cumsum()[episodes]
        partial = self.data.partial_log_weights[rows]
        return Transitions(
            self.steps(rows),
            self.steps(rows + ~ended),
            self.to_torch(ended),
            self.data.scores[episodes],
            partial,
            self.data.log_weights[episodes] - partial,
        )
