"""Draws by the table's values."""

import numpy as np

from algorithms.proposals.sampler import Sampler, with_uniform
from algorithms.proposals.tabular.moves import Moves
from algorithms.run.episodes import STEP_COLUMN, Drawn, Episodes, MemberDraw
from rare_gym.nominal.base import choose


class TabularSampler(Sampler):
    """Draws a move in proportion to its nominal chance times its value; as the nominal does where it knows none.

    :param values: (steps, states, moves). The last step's serve all later ones.
    """

    def __init__(self, moves: Moves, fitted: dict[str, np.ndarray], values: np.ndarray, uniform_rate: float) -> None:
        self._moves = moves
        self._keys = fitted["keys"]
        self._patience = fitted["patience"]
        self._values = values
        self._uniform_rate = uniform_rate

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            moves = choose(self._probs(states, self._moves.log_probs(log_probs)), rng)
            return Drawn.plainly(self._moves.draws(moves, rng))

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        log_probs = self._moves.log_probs(episodes.nominal_log_probs)
        taken = np.arange(episodes.n_steps), self._moves.of(episodes.draws)
        with np.errstate(divide="ignore"):
            return np.maximum(np.log(self._probs(episodes.states, log_probs)[taken]) - log_probs[taken], -700)

    def _probs(self, states: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
        keys = self._moves.keys(states)
        places = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        steps = states[:, STEP_COLUMN].astype(np.intp).clip(max=len(self._values) - 1)
        nominal = np.exp(log_probs)
        masses = nominal * self._values[steps, places]
        known = (self._keys[places] == keys) & masses.any(axis=1) & (states[:, STEP_COLUMN] < self._patience)
        masses = np.where(known[:, None], masses, nominal)
        probs = with_uniform(masses / masses.sum(axis=1, keepdims=True), log_probs, self._uniform_rate)
        return probs + self._moves.form.nominal_share * (nominal - probs)
