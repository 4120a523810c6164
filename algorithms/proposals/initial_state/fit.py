"""Fits what opens an episode, the preference among starts and the held values, to the elites' first steps."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch as th

from algorithms.proposals.initial_state.sampler import FrozenStarts, HeldNetwork, StartPreference
from algorithms.proposals.policies import TiltedPolicy
from algorithms.run.episodes import N_EXTRA_COLUMNS
from algorithms.training.buffers import Rollouts
from algorithms.training.optimiser import Update

UNIFORM_STARTS = 0.02  # the least share of a start's chance that ignores the preference, to bound its weight
DOUBTED_ELITES = 30.0  # with this few effective elites that share is half, or one mode's starts take over
OPENING_ROWS = 256  # more cost time, and gain nothing
START_STEPS = 20  # after each batch, to keep up with the level
HELD_STEPS = 40  # after each batch; a tilt has more to learn than a preference
TRIAL_START_STEPS = 80  # from scratch, to see what choosing the start would gain
LEAST_TRIAL_ELITES = 50.0  # effective ones; with fewer that gain is a guess


class Openings(NamedTuple):
    """A row for each episode."""

    states: np.ndarray  # the first, without the held values or any memory
    held: np.ndarray  # their draws

    @classmethod
    def of(cls, data: Rollouts, policy: TiltedPolicy) -> "Openings":
        first = data.states[data.starts]
        return cls(first[:, -policy.n_opening_inputs :], first[:, : policy.form.n_held_inputs])

    @property
    def starts_differ(self) -> bool:
        return bool((np.nan_to_num(self.states) != np.nan_to_num(self.states[0])).any())


def fit_openings(update: Update, choosing_starts: bool) -> np.ndarray:
    """Returns log q - log p of each buffered episode's opening as it would now be drawn, but for a constant."""
    policy = update.policy
    log_ratios = np.zeros(len(update.buffer.data))
    if not (choosing_starts or policy.held is not None):
        return log_ratios
    openings = Openings.of(update.buffer.data, policy)
    elite = np.flatnonzero(weights := update.episode_weights())
    if choosing_starts and openings.starts_differ:
        _fit_starts(update, policy.starts, openings.states, weights, 1, START_STEPS)
        log_ratios[elite] = _log_preferences(policy.starts, openings.states[elite])
    if isinstance(policy.held, HeldNetwork):
        log_ratios[elite] += _fit_held(update, policy.held, openings, elite, weights[elite])
    return log_ratios


def gain_from_starts(update: Update) -> float:
    """By what factor the random start raises the weights' second moment, at least. It changes nothing of the run.

    A preference is fitted to every other episode. The factor is the geometric mean of its ratio at the other elites.
    """
    policy = update.policy
    openings = Openings.of(update.buffer.data, policy)
    weights = update.episode_weights()
    if not openings.starts_differ or update.elite_size < LEAST_TRIAL_ELITES:
        return 1.0
    trial = StartPreference(policy.n_opening_inputs, seed=0).to(policy.device)
    _fit_starts(update, trial, openings.states, weights, 2, TRIAL_START_STEPS)
    log_preferences = _log_preferences(trial, openings.states[1::2])
    chances = FrozenStarts(trial, len(log_preferences)).chances(log_preferences[None])[0]
    judged = weights[1::2]
    return float(np.exp(np.average(np.log(len(chances) * chances), weights=judged))) if judged.any() else 1.0


def _log_preferences(preference: StartPreference, states: np.ndarray) -> np.ndarray:
    return FrozenStarts(preference, 1).log_preferences(states[:, :-N_EXTRA_COLUMNS])


def _fit_starts(
    update: Update, preference: StartPreference, states: np.ndarray, weights: np.ndarray, stride: int, n_steps: int
) -> None:
    """The elites' starts are to be likely, against all those that the nominal gives."""
    buffer = update.buffer
    among = np.arange(0, len(weights), stride)
    weights = weights[among]
    if not weights.any():
        return
    preference.standardizer.update(states[among], update.rng)
    elites = update.rng.choice(among, (n_steps, OPENING_ROWS), p=weights / weights.sum())
    others = update.rng.choice(among, elites.shape)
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


def _fit_held(
    update: Update, held: HeldNetwork, openings: Openings, elite: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Returns the log-ratios of the elites' held values, after the fit."""
    buffer = update.buffer
    features = buffer.tensor(held.standardizer.frozen()(openings.states[elite]))[None]
    draws = buffer.tensor(openings.held[elite].T)[None]
    log_probs = buffer.tensor(update.policy.held_log_probs())[..., None]
    later_log_weights = buffer.tensor((buffer.data.log_weights - buffer.data.opening_log_weights)[elite])

    def losses() -> Iterable[th.Tensor]:
        for rows in update.rng.choice(len(elite), (HELD_STEPS, 2 * OPENING_ROWS), p=weights):
            outputs = held.actor.forward(features[..., rows])
            log_ratios = held.actor.tilt.log_ratio(outputs, draws[..., rows], log_probs)
            emphasis = update.emphasis(later_log_weights[rows] - log_ratios.detach())
            yield held.actor.tilt.roughness(outputs) / update.elite_size - (emphasis * log_ratios).sum()

    update.descend_apart(held.optimizer, held.actor, held.sampler, losses(), update.automatic_rate())
    return held.sampler.tilt.log_ratio(held.sampler.forward(features), draws, log_probs, mixed=True)[0].cpu().numpy()
