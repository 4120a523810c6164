"""Disturbances that are drawn once an episode: which they are, and how their episodes are recorded."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from algorithms.run.episodes import STEP_COLUMN, Episodes
from rare_gym.nominal import Nominal
from rare_gym.nominal.fixed import FixedNominal
from rare_gym.nominal.parts import Part


class Holding(NamedTuple):
    nominal: FixedNominal
    part: Part  # of a draw
    coordinates: np.ndarray  # of an action, as a mask

    @classmethod
    def of(cls, once_per_episode: Any, nominal: Nominal) -> "Holding | None":
        """From the wrapper's mask. Another nominal than its own may leave no part of a draw to these values alone."""
        if not (isinstance(once_per_episode, np.ndarray) and isinstance(nominal, FixedNominal)):
            return None
        part = nominal.part_for(once_per_episode)
        return cls(nominal, part, once_per_episode) if part.columns else None

    def settled(self, episodes: Episodes) -> Episodes:
        """With the value that held at each step, in place of the ignored ones, and a likelihood that counts it once."""
        actions = episodes.actions.reshape(episodes.n_steps, -1)
        firsts = np.repeat(actions[episodes.starts], episodes.lengths, axis=0)
        later = episodes.states[:, STEP_COLUMN] > 0
        log_densities = np.zeros(episodes.n_steps)
        log_densities[~later] = self.nominal.log_density(episodes.draws[~later])
        if later.any():
            log_densities[later] = self.nominal.log_density(episodes.draws[later], self.part.rest)
        return replace(
            episodes,
            actions=np.where(self.coordinates, firsts, actions).reshape(episodes.actions.shape),
            log_likelihoods=np.add.reduceat(log_densities, episodes.starts),
        )
