"""A user's function that makes environments, kept as it was given, and the environments that it has made."""

import types
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import gymnasium as gym

from rare_gym.common.attributes import layers
from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.serving.survey import Survey, made_with


class PinnedFactory:
    """Calls the function with the variables that it saw at first.

    A lambda made in a loop reads the loop's variable when it is called, and would later make another problem.
    """

    def __init__(self, function: Callable[[], gym.Env]) -> None:
        self.function = function
        self._pin()

    def __call__(self) -> gym.Env:
        function = self.pinned()
        try:
            return function()
        finally:
            self._pin()  # the function may itself keep count

    def pinned(self) -> Callable[[], gym.Env]:
        function = self.function
        if isinstance(function, types.FunctionType) and self._rebound():
            names, cells = self._variables
            closure = tuple(types.CellType(*contents) for contents in cells)
            self.function = types.FunctionType(
                function.__code__, function.__globals__ | names, function.__name__, function.__defaults__, closure
            )
            self.function.__kwdefaults__ = function.__kwdefaults__
            self._pin()
        return self.function

    def values(self) -> list[Any]:
        """What the function holds already, and so has not made."""
        names, cells = self._variables
        function: Any = self.function
        if isinstance(function, partial):
            return [*function.args, *function.keywords.values()]
        defaults = getattr(function, "__defaults__", None) or ()
        return [*names.values(), *(value for cell in cells for value in cell), *defaults]

    def _pin(self) -> None:
        self._variables = _variables_of(self.function)

    def _rebound(self) -> bool:
        (names, cells) = self._variables
        (names_now, cells_now) = _variables_of(self.function)
        same_names = all(name in names_now and names_now[name] is value for name, value in names.items())
        return not same_names or [list(map(id, one)) for one in cells] != [list(map(id, one)) for one in cells_now]


class EnvMaker:
    """Makes environments, and closes those that it made."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self.factory = PinnedFactory(function)
        self.open: list[Any] = []
        self.surveys: list[Survey] = []

    def __call__(self) -> Any:
        held = self.factory.values()
        env = made_with(self.surveys, self.factory)
        if not any(layer is value for layer in layers(env) for value in held):
            self.open.append(env)
        return env

    @property
    def portable(self) -> Callable[[], Any]:
        """What makes the same in another process."""
        function = self.factory.pinned()
        return partial(made_with, self.surveys, function) if self.surveys else function

    def release(self, env: Any) -> None:
        self.open = [other for other in self.open if other is not env]
        try:
            env.close()
        except CRASHES as error:  # which must cost neither the result nor the closing of the others
            warnings.warn(f"An environment could not be closed: {as_crash(error)!r}", stacklevel=2)

    def close(self) -> None:
        for env in self.open[::-1]:
            self.release(env)


def _variables_of(function: Any) -> tuple[dict[str, Any], list[list[Any]]]:
    """The globals that it names, and the contents of its closure's cells, which may be empty."""
    if not isinstance(function, types.FunctionType):
        return {}, []
    cells: list[list[Any]] = []
    for cell in function.__closure__ or ():
        cells.append([])
        with suppress(ValueError):
            cells[-1].append(cell.cell_contents)
    return {
        name: function.__globals__[name] for name in function.__code__.co_names if name in function.__globals__
    }, cells
