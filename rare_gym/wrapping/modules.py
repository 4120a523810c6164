"""A torch module as a controller. Torch is imported by whoever made the module, never here."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from gymnasium import spaces

from rare_gym.common.interface import ProblemError, copied, without_tensor

INPUT_FORMS = ("tensor", "batch of one", "array")


def is_torch_module(candidate: Any) -> bool:
    return "torch" in sys.modules and isinstance(candidate, sys.modules["torch"].nn.Module)


class ModuleCaller:
    """Runs a module in evaluation mode and without gradients, on the first form of input that it accepts."""

    def __init__(self, action_space: spaces.Space) -> None:
        self._space = action_space
        self._form: str | None = None

    @staticmethod
    def has_forward(module: Any) -> bool:
        return type(module).forward is not sys.modules["torch"].nn.Module.forward

    def __call__(self, module: Any, observation: Any) -> Any:
        errors = []
        with sys.modules["torch"].no_grad(), _evaluating(module):
            for form in (self._form,) if self._form else INPUT_FORMS:
                try:
                    output = module(observation if form == "array" else _tensors(observation, module, form != "tensor"))
                except Exception as error:
                    errors.append(error)
                else:
                    self._form = form
                    return self._control(copied(without_tensor(output)))
        raise errors[0]

    @staticmethod
    def on_batch(module: Any, observations: Any) -> Any:
        with sys.modules["torch"].no_grad(), _evaluating(module):
            return module(_tensors(observations, module, False))

    def _control(self, output: Any) -> Any:
        if not isinstance(output, np.ndarray) or self._space.shape is None:
            return output
        discrete = isinstance(self._space, spaces.Discrete)
        if output.size != np.prod(self._space.shape) or (discrete and output.item() != int(output.item())):
            raise ProblemError(
                f"The torch module returns {output!r}, which is no action of {self._space}. Give a controller function "
                "that makes it one, such as lambda obs: int(module(torch.as_tensor(obs)).argmax())."
            )
        return int(output.item()) if discrete else output.reshape(self._space.shape)


def _tensors(observation: Any, module: Any, batched: bool) -> Any:
    if isinstance(observation, dict):
        return {key: _tensors(part, module, batched) for key, part in observation.items()}
    if isinstance(observation, tuple):
        return tuple(_tensors(part, module, batched) for part in observation)
    if isinstance(observation, str):
        return observation
    tensor = sys.modules["torch"].tensor(np.asarray(observation))
    if (weights := next(module.parameters(), None)) is not None:
        tensor = tensor.to(weights) if tensor.is_floating_point() else tensor.to(weights.device)
    return tensor[None] if batched else tensor


@contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    """Dropout and batch statistics as in deployment, with the user's module left as it was."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True
