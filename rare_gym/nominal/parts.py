"""Parts of a draw: those that are held for an episode, and those that are drawn at every step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rare_gym.nominal.base import Layout


@dataclass(frozen=True)
class Part:
    """Some columns of a draw, as a draw of their own."""

    whole: Layout
    columns: tuple[int, ...]  # in order, so the normals come first

    @cached_property
    def indices(self) -> np.ndarray:
        return np.array(self.columns, dtype=np.intp)

    @cached_property
    def layout(self) -> Layout:
        n_normals = int((self.indices < self.whole.n_normals).sum())
        n_choices = len(self.columns) - n_normals
        return Layout(n_normals, n_choices, self.whole.n_categories if n_choices else 0)

    @cached_property
    def rest(self) -> "Part":
        size = self.whole.n_normals + self.whole.n_choices
        return Part(self.whole, tuple(column for column in range(size) if column not in self.columns))

    def log_probs(self, whole: np.ndarray) -> np.ndarray:
        """Its own, from the whole draw's (rows, choices, categories)."""
        choices = self.indices[self.layout.n_normals :] - self.whole.n_normals
        return whole[:, choices, : self.layout.n_categories]
