"""The choice of an episode's start among several reset seeds."""

import copy
from collections.abc import Callable, Iterable

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.initial_state.foresight import FrozenForesight
from algorithms.proposals.initial_state.states import N_ROWS, InitialStates, small_network
from algorithms.run.episodes import N_EXTRA_COLUMNS
from algorithms.training.optimiser import Update
from algorithms.training.standardizer import Standardizer

UNIFORM_STARTS = 0.02  # the least share of a start's chance that ignores the preference, to bound its weight
UNIFORM_FORESEEN = 0.1  # the same where the start is only foretold
DOUBTED_ELITES = 30.0  # with this few effective elites that share is half, or one mode's starts take over
TRIAL_FIT = 80, N_ROWS  # gradient steps and their rows, from scratch, to see what choosing the start would gain
LEAST_TRIAL_ELITES = 50.0  # effective ones; with fewer that gain is a guess
ROWS_AT_ONCE = 4096  # fits the cache


class StartPreference(nn.Module):
    """log h. It scales its own inputs, since starts lie much closer together than an episode's states.

    The k-th of K reset seeds is kept with a chance c in proportion to h, and its ratio to the nominal is K c.
    That is exact for any h and K, since the candidates are nominal and are part of the draw.
    """

    uniform_share: th.Tensor  # of the chances; 1 until it has been fitted to starts that differ

    def __init__(self, n_inputs: int, seed: int) -> None:
        super().__init__()
        self.standardizer = Standardizer(n_inputs, True)
        self.network = small_network(n_inputs, 1, th.Generator().manual_seed(seed))
        self.optimizer = th.optim.Adam(self.parameters(), fused=True)
        self.average = copy.deepcopy(self.network).requires_grad_(False)
        self.register_buffer("uniform_share", th.tensor(1.0))

    @property
    def active(self) -> bool:
        return bool(self.uniform_share < 1)

    @property
    def n_steps(self) -> int:
        """Of its optimiser, so far."""
        return max((int(state["step"]) for state in self.optimizer.state.values()), default=0)


class StartSampler:
    def __init__(self, preference: StartPreference, n_candidates: int, foresee: FrozenForesight | None = None) -> None:
        self.foresee: Callable[[np.ndarray], np.ndarray] | None = foresee
        self.n_candidates = n_candidates
        self._network = preference.average.frozen(0)
        self._standardize = preference.standardizer.frozen()
        self._uniform_share = max(float(preference.uniform_share), 0.0 if foresee is None else UNIFORM_FORESEEN)

    def log_preferences(self, observations: np.ndarray) -> np.ndarray:
        states = np.hstack([observations, np.zeros((len(observations), N_EXTRA_COLUMNS))])
        parts = (states[first : first + ROWS_AT_ONCE] for first in range(0, len(states), ROWS_AT_ONCE))
        return np.concatenate([self._network(self._standardize(part))[0] for part in parts], dtype=np.float64)

    def chances(self, log_preferences: np.ndarray) -> np.ndarray:
        """Of each candidate to be kept: (episodes, candidates). One that is NaN is as good as the best."""
        with np.errstate(invalid="ignore"):
            gaps = log_preferences - np.fmax.reduce(log_preferences, axis=1, keepdims=True)
        chances = np.exp(np.nan_to_num(gaps))
        chances /= chances.sum(axis=1, keepdims=True)
        return chances + self._uniform_share * (1 / self.n_candidates - chances)


def fit_starts(
    update: Update,
    preference: StartPreference,
    states: np.ndarray,
    weights: np.ndarray,
    stride: int,
    shape: tuple[int, int],
) -> None:
    """The elites' starts are to be likely, against all those that the nominal gives."""
    buffer = update.buffer
    among = np.arange(0, len(weights), stride)
    weights = weights[among]
    fair = among[np.isfinite(buffer.data.start_log_weights[among])]
    if not (weights.any() and len(fair)):
        return
    preference.standardizer.update(states[among], update.rng)
    elites = update.rng.choice(among, shape, p=weights / weights.sum())
    others = update.rng.choice(fair, elites.shape)
    features = buffer.tensor(preference.standardizer.frozen()(states[np.hstack([elites, others])]))

    def losses() -> Iterable[th.Tensor]:
        for given, log_weights in zip(features, buffer.tensor(buffer.data.start_log_weights[others]), strict=True):
            of_elites, of_others = preference.network.forward(given[None])[0, 0].chunk(2)
            yield (of_others + log_weights).logsumexp(dim=0) - of_elites.mean()

    update.descend_apart(
        preference.optimizer, preference.network, preference.average, losses(), update.automatic_rate()
    )
    doubt = DOUBTED_ELITES / (DOUBTED_ELITES + update.elite_size)
    preference.uniform_share.fill_(max(UNIFORM_STARTS, doubt))


def gain_from_starts(update: Update) -> float:
    """By what factor the random start raises the weights' second moment, at least. It changes nothing of the run.

    A preference is fitted to every other episode. The factor is the geometric mean of its ratio at the other elites.
    """
    policy = update.policy
    initial = InitialStates.of(update.buffer.data, policy)
    weights = update.episode_weights()
    if not initial.starts_differ or update.elite_size < LEAST_TRIAL_ELITES:
        return 1.0
    trial = StartPreference(policy.n_initial_inputs, seed=0).to(policy.device)
    fit_starts(update, trial, initial.states, weights, 2, TRIAL_FIT)
    log_preferences = log_preferences_of(trial, initial.states[1::2])
    chances = StartSampler(trial, len(log_preferences)).chances(log_preferences[None])[0]
    judged, fair = weights[1::2], np.isfinite(update.buffer.data.start_log_weights[1::2])
    if not (judged.any() and fair.any()):
        return 1.0
    return float(np.exp(np.average(np.log(chances / chances[fair].mean()), weights=judged)))


def log_preferences_of(preference: StartPreference, states: np.ndarray) -> np.ndarray:
    return StartSampler(preference, 1).log_preferences(states[:, :-N_EXTRA_COLUMNS])
