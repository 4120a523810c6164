"""Draws by the table's values."""

import numpy as np

from algorithms.proposals.sampler import Sampler, with_uniform
from algorithms.proposals.tilt import TiltForm
from algorithms.run.episodes import STEP_COLUMN, Drawn, Episodes, MemberDraw
from rare_gym.nominal.base import choose


def keys_of(states: np.ndarray, clocks: np.ndarray) -> np.ndarray:
    """A number for each state, whatever its clocks say. It is in integers, since a rounding would bias the weights."""
    bits = np.ascontiguousarray(states[:, ~clocks] + 0.0).view(np.uint64)
    factors = np.full(bits.shape[1], 0x9E3779B97F4A7C15, dtype=np.uint64).cumprod()
    bits = (bits ^ (bits >> 32)) * factors
    return (bits ^ (bits >> 29)).sum(axis=1).view(np.int64)


def joint_log_probs(log_probs: np.ndarray) -> np.ndarray:
    """(n, choices, categories) to (n, moves), where a move is one category of each choice."""
    joint = np.zeros((len(log_probs), 1))
    for choice in log_probs.swapaxes(0, 1):
        joint = (joint[:, :, None] + choice[:, None]).reshape(len(log_probs), -1)
    return joint


def moves_of(draws: np.ndarray, form: TiltForm) -> np.ndarray:
    return np.ravel_multi_index(tuple(draws.T.astype(np.intp)), (form.layout.n_categories,) * form.layout.n_choices)


class TabularSampler(Sampler):
    """Draws a move in proportion to its nominal chance times its value; as the nominal does where it knows none.

    :param values: (steps, states, moves). The last step's serve all later ones.
    """

    def __init__(self, form: TiltForm, fitted: dict[str, np.ndarray], values: np.ndarray, uniform_rate: float) -> None:
        self._form = form
        self._clocks = fitted["clocks"]
        self._keys = fitted["keys"]
        self._patience = fitted["patience"]
        self._values = values
        self._uniform_rate = uniform_rate

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        shape = (self._form.layout.n_categories,) * self._form.layout.n_choices

        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            moves = choose(self._probs(states, joint_log_probs(log_probs)), rng)
            return Drawn.plainly(np.array(np.unravel_index(moves, shape), dtype=np.float32).T)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        log_probs = joint_log_probs(episodes.nominal_log_probs)
        taken = np.arange(episodes.n_steps), moves_of(episodes.draws, self._form)
        with np.errstate(divide="ignore"):
            return np.maximum(np.log(self._probs(episodes.states, log_probs)[taken]) - log_probs[taken], -700)

    def _probs(self, states: np.ndarray, log_probs: np.ndarray) -> np.ndarray:
        keys = keys_of(states, self._clocks)
        places = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        steps = states[:, STEP_COLUMN].astype(np.intp).clip(max=len(self._values) - 1)
        nominal = np.exp(log_probs)
        masses = nominal * self._values[steps, places]
        known = (self._keys[places] == keys) & masses.any(axis=1) & (states[:, STEP_COLUMN] < self._patience)
        masses = np.where(known[:, None], masses, nominal)
        probs = with_uniform(masses / masses.sum(axis=1, keepdims=True), log_probs, self._uniform_rate)
        return probs + self._form.nominal_share * (nominal - probs)
