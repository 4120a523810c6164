"""A `numpy.random.Generator` whose values come from a dealer's normals."""

import copy
import sys
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, Protocol

import numpy as np

from rare_gym.serving.arrangements import ARRANGEMENTS
from rare_gym.serving.quantiles import QUANTILES, are_few_integers, integers

MAX_CALL = 10_000  # values; a larger call, as for the noise of an image, is left to NumPy
LIBRARIES = ("scipy.", "numpy.", "gymnasium.spaces.", "gymnasium.core", "rare_gym.serving.")  # they draw for a caller
Site = tuple[str, int]  # a function, and a line of its file
Ordinary = np.random.Generator
# NumPy checks each call on it, and shows what shape and type the result must have.
_SCRATCH = np.random.default_rng(0)


class Source(Protocol):
    def deal(self, site: Site, stream: np.random.BitGenerator, n: int) -> np.ndarray:
        """Standard normals for the stream's next values."""

    def pass_over(self, site: Site, values: Any) -> None:
        """Note values that NumPy has drawn itself."""


class ServedGenerator(np.random.Generator):
    """A copy made in memory stays with the dealer. One that was pickled is ordinary, unless its dealer came along."""

    def __init__(self, stream: np.random.BitGenerator, source: Source | None = None) -> None:
        super().__init__(stream)
        self.source = source

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return [ServedGenerator(stream, self.source) for stream in self.bit_generator.spawn(n_children)]

    def shuffle(self, x: Any, axis: int = 0) -> None:
        if self.source is None or not (isinstance(x, list) or type(x) is np.ndarray) or len(x) > MAX_CALL:
            return _unserved(self, "shuffle", x, axis)
        _SCRATCH.shuffle(copy.copy(x), axis)  # type: ignore[arg-type]
        x[:] = self.permutation(x, axis) if isinstance(x, np.ndarray) else [x[i] for i in self.permutation(len(x))]
        return None

    def __deepcopy__(self, memo: dict[int, Any]) -> "ServedGenerator":
        return ServedGenerator(copy.deepcopy(self.bit_generator, memo), self.source)

    def __copy__(self) -> "ServedGenerator":
        return ServedGenerator(self.bit_generator, self.source)

    def __reduce__(self) -> Any:
        return ServedGenerator, (self.bit_generator,)


def calling_site() -> Site:
    frame: Any = sys._getframe(2)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(LIBRARIES):
        frame = frame.f_back
    return frame.f_code.co_qualname, frame.f_lineno


def _unserved(generator: ServedGenerator, name: str, /, *args: Any, **keywords: Any) -> Any:
    # NumPy's methods call each other, and must not come back to ours.
    values = getattr(Ordinary(generator.bit_generator), name)(*args, **keywords)
    if generator.source is not None:
        generator.source.pass_over(calling_site(), values)
    return values


def _by_quantiles(quantile: Callable[..., Any], deal: Any, ordinary: Any, /, *args: Any, **keywords: Any) -> Any:
    if quantile is integers and not are_few_integers(*args, **keywords):
        return None
    if not isinstance(ordinary, np.ndarray):
        return type(ordinary)(quantile(deal(1)[0], *args, **keywords))
    ordinary[...] = quantile(deal(ordinary.size).reshape(ordinary.shape), *args, **keywords)  # it may be an `out`
    return ordinary


def _method(name: str, serve: Callable[..., Any] | None) -> Callable[..., Any]:
    checked = getattr(_SCRATCH, name)

    @wraps(getattr(Ordinary, name))
    def method(self: ServedGenerator, /, *args: Any, **keywords: Any) -> Any:
        if serve is not None and self.source is not None:
            ordinary = checked(*args, **keywords)
            if getattr(ordinary, "size", 1) <= MAX_CALL:
                deal = partial(self.source.deal, calling_site(), self.bit_generator)
                if (values := serve(deal, ordinary, *args, **keywords)) is not None:
                    return values
        return _unserved(self, name, *args, **keywords)

    return method


SERVED = {name: partial(_by_quantiles, quantile) for name, quantile in QUANTILES.items()} | ARRANGEMENTS
for _name, _member in vars(Ordinary).items():
    if callable(_member) and not _name.startswith("_") and _name not in vars(ServedGenerator):
        setattr(ServedGenerator, _name, _method(_name, SERVED.get(_name)))
