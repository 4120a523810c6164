"""A model of which class of control a draw would cause. The controller itself is never called for it."""

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.controls.classes import MAX_CLASSES
from algorithms.proposals.networks import Ensemble, log_sum_exp
from rare_gym.nominal import ActionDistribution, Layout, Nominal
from rare_gym.nominal.parts import Part

MODEL_WIDTH = 32  # the controller's model runs on every candidate, so it is small
MODEL_GAIN = 4.0  # on its logits, since a controller's edges are sharp
GRID = np.linspace(-8.0, 8.0, 2049)
MAX_INPUT = 30.0  # for heavy tails
CHOSEN = 3.0  # the input for a category, which must be able to outweigh any usual normal


class DrawInputs:
    """Draws as the model's inputs. A controller is simple in a disturbance's own value, not in the normal behind it.

    :param part: of the nominal's draws, if `layout` is not all of them.
    """

    def __init__(self, layout: Layout, nominal: Nominal | None, part: Part | None = None) -> None:
        self._layout = layout
        self._values: np.ndarray | None = None
        if nominal is not None and not nominal.state_dependent and layout.n_normals:
            values = _values_on_the_grid(nominal.given(np.empty((1, 0))))
            values = values if part is None else values[part.indices[: layout.n_normals]]
            self._values = None if np.allclose(values, GRID, atol=1e-3) else values

    def __call__(self, draws: np.ndarray) -> np.ndarray:
        """From (draw's size, states, candidates)."""
        n_normals, n_choices, n_categories = self._layout
        inputs = draws[:n_normals]
        if self._values is not None:
            places = ((inputs - GRID[0]) / (GRID[1] - GRID[0]) + 0.5).clip(0, len(GRID) - 1).astype(np.intp)
            inputs = self._values.take(places + len(GRID) * np.arange(n_normals)[:, None, None])
        if not n_choices:
            return inputs
        chosen = draws[n_normals:, None] == np.arange(n_categories)[:, None, None]
        return np.concatenate([inputs, CHOSEN * chosen.reshape(-1, *draws.shape[1:])], dtype=np.float32)


def _values_on_the_grid(distribution: ActionDistribution) -> np.ndarray:
    """For each normal, in the coordinate that it moves most, scaled to agree with it at -1 and 1."""
    n_normals, n_choices, _ = distribution.layout
    alone = np.eye(n_normals, n_normals + n_choices)
    moves = np.abs(distribution.actions(GRID[-1] * alone) - distribution.actions(GRID[0] * alone))
    actions = np.nan_to_num(distribution.actions(np.outer(GRID, alone.sum(axis=0))))
    moves = np.nan_to_num(moves)
    moves /= np.maximum(moves.max(axis=0), np.finfo(float).tiny)  # each coordinate's in its own units
    rows = []
    for values in actions.T[moves.argmax(axis=1)]:
        low, high = np.interp((-1, 1), GRID, values)
        rows.append(GRID if low == high else ((2 * values - low - high) / (high - low)).clip(-MAX_INPUT, MAX_INPUT))
    return np.array(rows, dtype=np.float32)


class ControllerModel(nn.Module):
    """A perceptron on state and draw. Its first layer is in two parts, so that candidates share the state's."""

    def __init__(self, n_features: int, layout: Layout, generator: th.Generator) -> None:
        super().__init__()
        width = MODEL_WIDTH
        self.gain = MODEL_GAIN
        n_inputs = layout.n_normals + layout.n_choices * layout.n_categories
        self.of_state = Ensemble(1, [n_features, width], nn.ReLU, generator, zero=False)
        self.of_draw = Ensemble(1, [n_inputs, width], nn.ReLU, generator, zero=False)
        self.rest = Ensemble(1, [width, width, MAX_CLASSES], nn.ReLU, generator, zero=True)

    def forward(self, features: th.Tensor, inputs: th.Tensor, n_classes: int) -> th.Tensor:
        """Features (size, n) and inputs (size, n) to the logits of each class."""
        hidden = (self.of_state.forward(features) + self.of_draw.forward(inputs)).relu()
        return self.gain * self.rest.forward(hidden)[0, :n_classes]


class FrozenModel:
    """The same in NumPy, for many candidates at each state."""

    def __init__(self, model: ControllerModel, n_classes: int) -> None:
        networks = model.of_state, model.of_draw, model.rest
        state, draw, self._middle, last = (layer for network in networks for layer in network.arrays(0))
        self._state = state[0], state[1] + draw[1]
        self._draw = draw[0]
        self._last = [model.gain * part[:n_classes] for part in last]

    def __call__(self, features: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Features (size, states) and inputs (size, states, candidates) to log-probabilities of each class."""
        hidden = self._draw @ inputs.reshape(len(inputs), -1)
        hidden += (self._state[0] @ features + self._state[1]).repeat(inputs.shape[-1], axis=1)
        for weight, bias in (self._middle, self._last):
            hidden = weight @ th.from_numpy(hidden).relu_().numpy()  # several times as fast as NumPy's
            hidden += bias
        return (hidden - log_sum_exp(hidden)).reshape(-1, *inputs.shape[1:])
