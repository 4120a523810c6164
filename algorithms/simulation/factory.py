"""A user's function that makes environments, kept as it was given."""

import types
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import gymnasium as gym


class PinnedFactory:
    """Calls the function with the variables that it saw at first.

    A lambda made in a loop reads the loop's variable when it is called, and would later make another problem.
    """

    def __init__(self, function: Callable[[], gym.Env]) -> None:
        self._function = function
        self._pin()

    def __call__(self) -> gym.Env:
        function = self._function
        if isinstance(function, types.FunctionType) and self._rebound():
            names, cells = self._variables
            closure = tuple(types.CellType(*contents) for contents in cells)
            self._function = types.FunctionType(
                function.__code__, function.__globals__ | names, function.__name__, function.__defaults__, closure
            )
            self._function.__kwdefaults__ = function.__kwdefaults__
        try:
            return self._function()
        finally:
            self._pin()  # the function may itself keep count

    def _pin(self) -> None:
        self._variables = _variables_of(self._function)

    def _rebound(self) -> bool:
        (names, cells) = self._variables
        (names_now, cells_now) = _variables_of(self._function)
        same_names = all(name in names_now and names_now[name] is value for name, value in names.items())
        return not same_names or [list(map(id, one)) for one in cells] != [list(map(id, one)) for one in cells_now]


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
