"""What the estimators need of a nominal distribution.

A *draw* is a row of `n_normals` standard normal numbers followed by `n_choices` category indices.
Proposals change the distribution of draws; only the nominal knows how a draw becomes an action.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

NEGLIGIBLE_MASS = 1e-20  # far below any probability that we could estimate


class Layout(NamedTuple):
    n_normals: int
    n_choices: int
    n_categories: int  # of the widest choice; narrower ones are padded with probability zero


class ActionDistribution(ABC):
    """The nominal at some observations, with a row of draws for each."""

    layout: Layout
    log_probs: np.ndarray  # (rows or 1, n_choices, n_categories)

    @abstractmethod
    def actions(self, draws: np.ndarray) -> np.ndarray:
        """Rows of action coordinates, not clipped."""

    @abstractmethod
    def log_density(self, draws: np.ndarray) -> np.ndarray:
        """The log-density (or log-probability) of each draw's action, in the action's own units."""

    @abstractmethod
    def derivatives(self, draws: np.ndarray) -> np.ndarray:
        """Of each draw's log-probability, by the shift and the spread of each coordinate: (rows, 2, coordinates)."""

    @abstractmethod
    def mass_outside(self) -> float:
        """The probability that an action falls outside the action space."""

    def sample(self, n_rows: int, rng: np.random.Generator) -> np.ndarray:
        normals = rng.standard_normal((n_rows, self.layout.n_normals), dtype=np.float32)
        if not self.layout.n_choices:
            return normals
        probs = np.broadcast_to(np.exp(self.log_probs), (n_rows, *self.log_probs.shape[1:]))
        return np.hstack([normals, choose(probs, rng)], dtype=np.float32)


class Nominal(ABC):
    state_dependent: bool
    is_row_by_row = False  # whether it works out each observation's distribution alone

    @abstractmethod
    def given(self, observations: np.ndarray) -> ActionDistribution:
        """The distribution of the next action at each flattened observation."""

    def uncached(self) -> "Nominal":
        """The same nominal, asked anew at every observation."""
        return self


def choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An index along the last axis in proportion to the weights. A weight of zero is never chosen."""
    cumulative = weights.cumsum(axis=-1, dtype=np.float64)
    points = rng.random(weights.shape[:-1]) * cumulative[..., -1]
    return (cumulative[..., :-1] <= points[..., None]).sum(axis=-1)


def chosen_log_probs(log_probs: np.ndarray, choices: np.ndarray) -> np.ndarray:
    """The log-probability of each choice made: (rows, n_choices)."""
    return np.take_along_axis(log_probs, choices.astype(np.intp)[..., None], axis=-1)[..., 0]


def clipping_notice(distribution: ActionDistribution) -> str | None:
    """What to tell a user whose nominal reaches outside the action space."""
    mass = distribution.mass_outside()
    if mass < NEGLIGIBLE_MASS:
        return None
    return (
        f"The nominal puts {mass:.3g} of its mass outside the action space. The environment gets such draws clipped "
        "to the bounds. If that is not your model, widen the Box or use a bounded nominal."
    )
