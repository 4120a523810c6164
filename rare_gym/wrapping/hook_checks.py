"""Signs that a disturbance's hooks do not change the plant as they were meant to. They only look."""

from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np

from rare_gym.common.attributes import is_stock_layer, layers
from rare_gym.wrapping.disturbances import Disturbance
from rare_gym.wrapping.snapshots import (
    Snapshot,
    changed_paths,
    names_in_class_of,
    names_reached_by,
    readable,
    same_content,
    snapshot,
)

WATCHED_VALUES = 8  # of a held disturbance; several, since one may leave the plant as it is
COMPOUNDS = (
    "{name} is drawn once an episode, but its disturb_environment runs at every step, and changes `{path}` further "
    "each time. To change the plant once, rename the hook to disturb_episode."
)
STRAY = (
    "`{name}` was set on the wrapper {wrapper}, where the plant never reads it: Gymnasium's wrappers do not pass "
    "attributes on. Set env.unwrapped.{name} instead."
)


class CompoundingCheck:
    """Whether a held value scales or shifts a parameter at the first step, and again by as much at the second.

    A state that the plant's own step assigns is no parameter: a push on it at every step is meant.
    """

    def __init__(self, disturbance: Disturbance) -> None:
        self._disturbance = disturbance
        self._named = names_reached_by(disturbance.disturb_environment)
        self._values_seen: set[bytes] = set()
        self._first: tuple[Snapshot, Snapshot] | None = None
        self.finding = ""

    def disturb(self, env: gym.Env, value: Any, step: int) -> None:
        first, self._first = self._first, None
        if self.finding or not ((step == 0 and self._takes_on(value)) or (step == 1 and first)):
            self._disturbance.disturb_environment(env, value)
            return
        before = self._look(env)
        self._disturbance.disturb_environment(env, value)
        if not step or first is None:
            self._first = before, self._look(env)
        elif path := _compounded(*first, before, self._look(env)):
            self.finding = COMPOUNDS.format(name=type(self._disturbance).__name__, path=readable(path))

    def _takes_on(self, value: Any) -> bool:
        """Whether to watch an episode that holds this value, which it does once for each of the first few."""
        n_seen = len(self._values_seen)
        if n_seen < WATCHED_VALUES:
            self._values_seen.add(np.asarray(value).tobytes())
        return len(self._values_seen) > n_seen

    def _look(self, env: gym.Env) -> Snapshot:
        return snapshot(layers(env)[::-1], self._named)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_first": None}


def _compounded(start: Snapshot, once: Snapshot, stepped: Snapshot, twice: Snapshot) -> str | None:
    for path in changed_paths(stepped, twice):
        with suppress(KeyError, TypeError, ValueError), np.errstate(all="ignore"):
            a, b, c = (np.asarray(one[path].content) for one in (start, once, twice))
            reassigned = stepped[path].holder is not once[path].holder
            if c.dtype.kind != "f" or reassigned or not stepped[path].equals(once[path]):
                continue
            moved = c != b
            if any(np.allclose(by(c, b)[moved], by(b, a)[moved], 1e-4, 0.0) for by in (np.subtract, np.divide)):
                return path
    return None


class StrayCheck:
    """Attributes that land on a wrapper whose own code never names them, while the plant's does."""

    def __init__(self, env: gym.Env) -> None:
        *wrappers, self._plant = layers(env)
        self._wrappers = [(wrapper, _own_names(wrapper)) for wrapper in wrappers]
        self._last_seen: dict[tuple[int, str], Any] = {}
        self.finding = ""
        self.look()

    def look(self) -> None:
        """Right after a hook, since one that sets both the wrapper's and the plant's is right."""
        for index, (wrapper, own) in enumerate(self._wrappers):
            for name in vars(wrapper).keys() - own:
                value = vars(wrapper)[name]
                if self._last_seen.get((index, name), self) is not value:
                    self._last_seen[index, name] = value
                    if not self.finding and self._plant_has_another(name, value):
                        self.finding = STRAY.format(name=name, wrapper=type(wrapper).__name__)

    def _plant_has_another(self, name: str, value: Any) -> bool:
        try:
            return not same_content(getattr(self._plant, name), value)
        except Exception:
            return name in names_in_class_of(self._plant)


def _own_names(wrapper: gym.Wrapper) -> frozenset[str]:
    return names_in_class_of(wrapper).union(() if is_stock_layer(wrapper) else vars(wrapper))
