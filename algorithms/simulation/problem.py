"""An environment together with its nominal and threshold."""

import warnings
from typing import Any

import numpy as np

from algorithms.estimation.times import BatchTimes
from algorithms.run.episodes import STEP_COLUMN, Episodes, normal_scores
from algorithms.run.identity import Identity, Labels
from algorithms.simulation.holding import Holding
from algorithms.simulation.opened_env import OpenedEnv
from algorithms.simulation.timing import ends_of
from rare_gym.common.attributes import MISSING_NOMINAL, MISSING_THRESHOLD
from rare_gym.common.flat import action_bounds, observation_size
from rare_gym.common.labels import Account, names_given
from rare_gym.common.sb3 import is_sb3_policy
from rare_gym.common.validation import finite
from rare_gym.nominal import is_state_dependent, parse_nominal
from rare_gym.nominal.base import clipping_notice
from rare_gym.nominal.families import MAX_CATEGORIES
from rare_gym.nominal.fixed import FixedNominal
from rare_gym.nominal.words import nominal_in_words
from rare_gym.wrapping.channel import NO_CHANNEL, ControlChannel
from rare_gym.wrapping.history import Past

MAX_FAILED_RESETS = 10
MAX_NAMES = 10_000  # those of an image's pixels would only swell a saved file


def most_categories(identity: Identity | None) -> int:
    """A run that began with a longer table as categories goes on with it so."""
    return max(MAX_CATEGORIES, 0 if identity is None else identity.layout.n_categories)


class Problem:
    def __init__(self, env: OpenedEnv, nominal: Any, threshold: float | None, max_categories: int) -> None:
        self.env = env
        self._given = (nominal, threshold, max_categories)
        action_bounds(env.action_space)
        n_features = observation_size(env.observation_space)
        self.description = env.wrappers.attribute("nominal") if nominal is None else nominal
        threshold = env.wrappers.attribute("failure_threshold") if threshold is None else threshold
        if self.description is None:
            raise ValueError(MISSING_NOMINAL)
        if threshold is None:
            raise ValueError(MISSING_THRESHOLD)
        threshold = finite("threshold", threshold)
        # An environment's own function speaks of its own observations, whatever VecNormalize lies outside.
        normalize = env.normalize if nominal is not None or is_sb3_policy(self.description) else None
        if nominal is None:
            env.wrappers.refuse_changed_meaning(is_state_dependent(self.description))
        self.nominal = parse_nominal(
            self.description, env.observation_space, env.action_space, normalize, max_categories
        )
        env.wrappers.refuse_moving_observations(self.nominal.state_dependent)

        channel = env.wrappers.attribute("control_channel")
        self.channel: ControlChannel = channel if isinstance(channel, ControlChannel) else NO_CHANNEL
        self.holding = Holding.of(env.wrappers.attribute("once_per_episode"), self.nominal)
        self.held = None if self.holding is None else self.holding.part
        self.reduction: str | None = env.wrappers.attribute("score_reduction")
        past = env.wrappers.attribute("summary_of_past")
        self.past_columns = past.columns if isinstance(past, Past) and past.n_observed == n_features else None

        # Only a real observation shows what a state-dependent nominal returns.
        start = self._start() if self.nominal.state_dependent else np.zeros((1, n_features))
        self._first = self.nominal.given(start)
        parameters = {name: repr(value) for name, value in env.parameters().items()}
        words = nominal_in_words(self.description)
        labels = self._labels(n_features, words)
        blank = Identity(threshold, self._first.layout, parameters, env.recipe(), words, labels, start, np.empty(0))
        self.identity = blank.seen_at(self.nominal, start)

    def _labels(self, n_features: int, nominal: str) -> Labels:
        attribute = self.env.wrappers.attribute
        n_coordinates = len(action_bounds(self.env.action_space)[0])
        account = attribute("problem_account")
        if not isinstance(account, Account):
            account = Account("", (), "")
        observed = attribute("observation_names") if n_features <= MAX_NAMES else None
        return Labels(
            names_given(attribute("disturbance_names"), "disturbance", n_coordinates),
            names_given(observed, "observation", n_features) if observed is not None else (),
            account.score,
            account.sources if account.nominal == nominal else (),  # another may have been put in its place
        )

    def derivatives(self, episodes: Episodes) -> np.ndarray:
        """Of each step's log-probability, by each coordinate's shift and spread. A held value counts once."""
        if not isinstance(self.nominal, FixedNominal):
            return episodes.derivatives
        found = self.nominal.derivatives(episodes.draws)
        if self.holding is not None:
            later = np.flatnonzero(episodes.states[:, STEP_COLUMN])
            found[later[:, None], :, self.nominal.coordinates_of(self.holding.part)] = 0.0
        return found

    def times(self, episodes: Episodes, seed: int) -> BatchTimes | str:
        """Or why they cannot be told."""
        ends = ends_of(episodes, self.identity.threshold, self.reduction)
        if isinstance(ends, str):
            return ends
        firsts = episodes.starts[episodes.scores > self.identity.threshold]
        if self.holding is None:
            return BatchTimes(ends, np.empty((len(firsts), 0), np.float16))
        nominal, part, _ = self.holding
        normals = normal_scores(episodes.draws[firsts], episodes.nominal_log_probs[firsts], np.random.default_rng(seed))
        names = tuple(self.identity.labels.disturbances[one] for one in nominal.coordinates_of(part))
        return BatchTimes(ends, normals[:, part.indices].astype(np.float16), names)

    def _start(self) -> np.ndarray:
        simulator = self.env.simulator
        for seed in range(MAX_FAILED_RESETS):
            start = simulator.begin(np.array([seed]))
            if not simulator.errors:
                return start
            simulator.distrust(0)
        raise simulator.errors[0]

    def as_it_is_now(self) -> "Problem":
        """Read again, since the environment's attributes or a nominal policy may have changed."""
        if (guard := self.env.simulator.guard) is not None:
            guard.refresh()
        return Problem(self.env, *self._given)

    def warn_of_clipping(self) -> None:
        if notice := clipping_notice(self._first):
            warnings.warn(notice, stacklevel=6)
