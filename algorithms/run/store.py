"""Which of a run's episodes are kept whole."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from algorithms.analysis.failures import Failure, Failures
from algorithms.estimation.record import Record
from algorithms.run.episodes import N_EXTRA_COLUMNS, Episodes, evenly_picked

N_SAMPLED = 2_000
N_LIKELIEST = 100
N_UNDECIDED = 100
N_NOMINAL = 30
MAX_BYTES = 16 * 2**20  # for each kind that is kept


class _Entry(NamedTuple):
    key: float
    log_mass: float
    failure: Failure


class _Best:
    """The failures with the highest keys, within a count and MAX_BYTES. `cutoff` is the highest key let go."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.entries: list[_Entry] = []
        self.cutoff = -math.inf

    @property
    def failures(self) -> Failures:
        return Failures(entry.failure for entry in self.entries)

    def offer(
        self, episodes: Episodes, log_weights: np.ndarray, indices: np.ndarray, keys: np.ndarray, log_masses: np.ndarray
    ) -> None:
        hopeful = np.flatnonzero(keys > self.cutoff)
        if not len(hopeful):
            return
        hopeful = np.sort(hopeful[np.argsort(-keys[hopeful], kind="stable")[: self._capacity + 1]])
        starts = episodes.starts
        new = [_Entry(keys[i], log_masses[i], _failure(episodes, indices[i], starts, log_weights)) for i in hopeful]
        self.keep(new)

    def keep(self, new: list[_Entry]) -> None:
        entries = sorted(self.entries + [one for one in new if one.key > self.cutoff], key=lambda entry: -entry.key)
        sizes = np.cumsum([entry.failure.observations.nbytes + entry.failure.disturbances.nbytes for entry in entries])
        n_kept = min(self._capacity, max(1, int(sizes.searchsorted(MAX_BYTES))))
        self.entries = entries[:n_kept]
        self.cutoff = max(self.cutoff, entries[n_kept].key) if n_kept < len(entries) else self.cutoff

    def to_arrays(self) -> dict[str, np.ndarray]:
        ranks = np.array([entry[:2] for entry in self.entries]).reshape(-1, 2)
        return self.failures.to_arrays() | {
            "ranks": ranks,
            "cutoff": np.array(self.cutoff),
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        failures = Failures.from_arrays(arrays)
        self.entries = [_Entry(*rank, failure) for rank, failure in zip(arrays["ranks"], failures, strict=True)]  # type: ignore[call-arg]
        self.cutoff = float(arrays["cutoff"])


def _failure(episodes: Episodes, index: int, starts: np.ndarray, log_weights: np.ndarray) -> Failure:
    rows = slice(starts[index], starts[index] + episodes.lengths[index])
    return Failure(
        np.concatenate([episodes.states[rows, :-N_EXTRA_COLUMNS], episodes.final_observations[index, None]]),
        episodes.actions[rows].copy(),
        float(episodes.scores[index]),
        float(episodes.log_likelihoods[index]),
        float(log_weights[index]),
        int(episodes.seeds[index]),
        episodes.errors[index],
    )


class FailureStore:
    """The likeliest failures, and a priority sample of all (Duffield, Lund and Thorup).

    A priority sample keeps the highest mass / uniform. With each kept mass raised to the cutoff,
    sums over any subset are unbiased, so the sample follows the true distribution of failures.
    """

    def __init__(self) -> None:
        self.likeliest = _Best(N_LIKELIEST)
        self.sampled = _Best(N_SAMPLED)
        self.nominal = _Best(N_NOMINAL)  # the run's first nominal episodes, for plots to compare with
        self.undecided = _Best(N_UNDECIDED)  # the likeliest of them, however little of the probability they are
        self.unexplained = _Best(N_UNDECIDED)  # real failures that a surrogate calls safe; they have no weight

    @classmethod
    def merged(cls, stores: Sequence["FailureStore"], masses: np.ndarray) -> "FailureStore":
        """`masses` are their runs' parts of the probability. A priority sample of their samples is one of all."""
        whole, rng = cls(), np.random.default_rng(0)
        for store, mass in zip(stores, masses, strict=True):
            for name, kept in store.kinds().items():
                if kept is not store.sampled:
                    whole.kinds()[name].keep(kept.entries)
            if mass:
                failures, shares = store.weighted()
                log_masses = np.log(shares.clip(min=1e-300)) + math.log(mass)
                keys = log_masses + rng.exponential(size=len(shares))
                whole.sampled.keep(list(map(_Entry, keys, log_masses, failures)))
        return whole

    def kinds(self) -> dict[str, _Best]:
        """By their names in a saved file."""
        return {name: getattr(self, name) for name in ("likeliest", "sampled", "nominal", "undecided", "unexplained")}

    @property
    def nominal_paths(self) -> list[np.ndarray]:
        return [failure.observations for failure in self.nominal.failures]

    def add_nominal(self, episodes: Episodes) -> None:
        first = np.arange(min(len(episodes), N_NOMINAL - len(self.nominal.entries)))
        self.nominal.offer(episodes, np.zeros(len(episodes)), first, np.zeros(len(first)), np.zeros(len(first)))

    def set_unexplained(self, episodes: Episodes) -> None:
        self.unexplained = _Best(N_UNDECIDED)
        keys, unknown = np.nan_to_num(episodes.log_likelihoods), np.full(len(episodes), np.nan)
        self.unexplained.offer(episodes, unknown, np.arange(len(episodes)), keys, unknown)

    def add_fatal(self, episode: Failure) -> None:
        """One that stopped the run. It comes first among the undecided, until a batch has ended."""
        self._drop_fatal()
        self.undecided.entries.insert(0, _Entry(math.inf, math.nan, episode))

    def _drop_fatal(self) -> None:
        self.undecided.entries = [entry for entry in self.undecided.entries if entry.key < math.inf]

    def add(self, episodes: Episodes, log_weights: np.ndarray, record: Record, rng: np.random.Generator) -> None:
        if record.is_nominal[-1]:
            self.add_nominal(episodes)
        failed = np.flatnonzero(episodes.scores > record.threshold)
        log_masses = log_weights[failed] + math.log(record.standing())
        self.sampled.offer(episodes, log_weights, failed, log_masses + rng.exponential(size=len(failed)), log_masses)
        self.likeliest.offer(episodes, log_weights, failed, episodes.log_likelihoods[failed], log_masses)
        self._drop_fatal()
        crashed = np.flatnonzero(episodes.undecided)
        # A density may be 0 where a draw meets the end of its support, and each of these must be kept.
        keys = np.nan_to_num(episodes.log_likelihoods[crashed])
        self.undecided.offer(episodes, log_weights, crashed, keys, log_weights[crashed])

    def weighted(self) -> tuple[Failures, np.ndarray]:
        """The sampled failures, and each one's share of the probability."""
        log_masses = np.array([max(entry.log_mass, self.sampled.cutoff) for entry in self.sampled.entries])
        masses = np.exp(log_masses - log_masses.max(initial=-np.inf))
        return self.sampled.failures, masses / (masses.sum() or 1.0)

    def most_likely(self, n: int) -> Failures:
        entries: Iterable[_Entry] = self.likeliest.entries + self.sampled.entries
        distinct = {entry.failure.seed: entry.failure for entry in entries}.values()
        return Failures(sorted(distinct, key=lambda failure: -failure.log_likelihood)[:n])

    def draw(self, n: int, rng: np.random.Generator) -> Failures:
        """Evenly spaced points on the shares, shuffled: a failure repeats only where its share demands it."""
        failures, shares = self.weighted()
        if not failures:
            return failures
        order = rng.permutation(len(failures))
        picked = order[evenly_picked(shares[order], n, rng)]
        return Failures(failures[index] for index in rng.permutation(picked))
