"""Puts a dealer's generators where a simulator would have ordinary ones."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding

from rare_gym.common.attributes import layers
from rare_gym.serving.dealer import Dealer

MAX_DEPTH = 6  # of the parts that are searched for a generator that was handed on
MAX_OBJECTS = 20_000
_resetting: ContextVar[Dealer | None] = ContextVar("resetting", default=None)


def install(env: gym.Env, dealer: Dealer) -> None:
    """Before a reset: for a simulator that never seeds its generator, or that gave it to its parts as it was built."""
    plant = env.unwrapped
    former = getattr(plant, "_np_random", None)
    if former is None or isinstance(former, np.random.Generator):
        plant._np_random = dealer.standing


def replace_in_parts(env: gym.Env, dealer: Dealer) -> None:
    """Once: whatever holds the environment's present generator gets the dealer's."""
    former = getattr(env.unwrapped, "_np_random", None)
    if not isinstance(former, np.random.Generator):
        return
    seen: set[int] = set()
    holders: list[Any] = layers(env)
    for _ in range(MAX_DEPTH):
        following = []
        for holder in holders:
            if id(holder) in seen or len(seen) > MAX_OBJECTS or isinstance(holder, type | ModuleType):
                continue
            seen.add(id(holder))
            slots = holder if isinstance(holder, dict | list | tuple) else getattr(holder, "__dict__", {})
            for key, part in list(slots.items() if isinstance(slots, dict) else enumerate(slots)):
                if part is former and not isinstance(slots, tuple):
                    slots[key] = dealer.standing
                elif isinstance(part, dict | list | tuple) or hasattr(part, "__dict__"):
                    following.append(part)
        holders = following


class _Makers:
    """Stands in for the two functions that make generators, while any thread is in a reset.

    A simulator makes its generator and draws from it in one call, so there is no moment at which to swap it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_resetting = 0

    def enter(self) -> None:
        with self._lock:
            if not self._n_resetting:
                self._own = np.random.default_rng, seeding.np_random
                np.random.default_rng, seeding.np_random = map(_serving, self._own)
            self._n_resetting += 1

    def leave(self) -> None:
        with self._lock:
            self._n_resetting -= 1
            if not self._n_resetting:
                np.random.default_rng, seeding.np_random = self._own


def _serving(make: Callable[..., Any]) -> Any:
    def make_served(*args: Any, **keywords: Any) -> Any:
        made = make(*args, **keywords)
        if (dealer := _resetting.get()) is None:
            return made
        if isinstance(made, tuple):
            return dealer.served_if_random(made[0]), *made[1:]
        return dealer.served_if_random(made)

    return make_served


_MAKERS = _Makers()


@contextmanager
def new_generators_served(dealer: Dealer) -> Iterator[None]:
    """Those that this thread makes from the episode's seed."""
    token = _resetting.set(dealer)
    _MAKERS.enter()
    try:
        yield
    finally:
        _MAKERS.leave()
        _resetting.reset(token)
