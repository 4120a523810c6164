"""A problem in a table's terms: a key for each state, and a number for each move.

A move is one category of each choice, and one cell of each normal. Within its cell a normal is drawn as the nominal
draws it, so a move's ratio is that of the whole draw.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from algorithms.proposals.tilt import TiltForm
from algorithms.run.episodes import STEP_COLUMN
from rare_gym.nominal.base import Layout

LEAST_CHANCE = 1e-300


@dataclass(frozen=True)
class Moves:
    form: TiltForm
    clocks: np.ndarray  # which columns of the states only tell the time, or are left out as those are
    cuts: np.ndarray  # (normals, cuts), padded by infinity

    @cached_property
    def _edges(self) -> list[np.ndarray]:
        """In float32, as the draws are."""
        return [np.array([-np.inf, *own[np.isfinite(own)], np.inf], dtype=np.float32) for own in self.cuts]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        layout = self.form.layout
        return *(len(edges) - 1 for edges in self._edges), *[layout.n_categories] * layout.n_choices

    def keys(self, states: np.ndarray) -> np.ndarray:
        """Whatever the clocks say. They are in integers, since a rounding would bias the weights."""
        shown = states[:, ~self.clocks] + 0.0
        if n_held := n_held_normals(self.form):  # they never recur; but the first state is not yet the one they set
            shown = np.column_stack([states[:, STEP_COLUMN] == 0, shown[:, (~self.clocks[:n_held]).sum() :]])
        bits = np.ascontiguousarray(shown).view(np.uint64)
        factors = np.full(bits.shape[1], 0x9E3779B97F4A7C15, dtype=np.uint64).cumprod()
        bits = (bits ^ (bits >> 32)) * factors
        return (bits ^ (bits >> 29)).sum(axis=1).view(np.int64)

    def log_probs(self, of_choices: np.ndarray) -> np.ndarray:
        """The nominal's: (n, choices, categories) to (n, moves)."""
        of_cells = (np.log(np.abs(np.subtract(*_tails(edges[:-1], edges[1:])[:2])))[None] for edges in self._edges)
        joint = np.zeros((len(of_choices), 1))
        for part in (*of_cells, *of_choices.swapaxes(0, 1)):
            joint = (joint[:, :, None] + part[:, None]).reshape(len(of_choices), -1)
        return joint

    def of(self, draws: np.ndarray) -> np.ndarray:
        cells = [edges[1:].searchsorted(column) for edges, column in zip(self._edges, draws.T, strict=False)]
        return np.ravel_multi_index((*cells, *draws.T[len(cells) :].astype(np.intp)), self.shape)

    def draws(self, moves: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        parts = np.unravel_index(moves, self.shape)
        draws = np.array(parts, dtype=np.float32).T
        for column, edges in enumerate(self._edges):
            low, high = edges[parts[column]], edges[parts[column] + 1]
            near, far, sign = _tails(low, high)
            normals = sign * special.ndtri((near + (far - near) * rng.random(len(moves))).clip(LEAST_CHANCE, 1 - 1e-16))
            draws[:, column] = normals.astype(np.float32).clip(np.nextafter(low, high), high)
        return draws


def _tails(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chances beyond two edges, on the side where they are small, and that side's sign."""
    sign = np.where(low > 0, -1.0, 1.0)
    return special.ndtr(sign * low), special.ndtr(sign * high), sign


def n_held_normals(form: TiltForm) -> int:
    """That the states begin with."""
    return form.held.layout.n_normals if form.held is not None and form.n_held_inputs else 0


def n_choice_moves(layout: Layout) -> int:
    return int(layout.n_categories**layout.n_choices)
