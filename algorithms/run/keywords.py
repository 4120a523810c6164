"""An environment's keywords as JSON that keeps their types: a tuple does not come back as a list."""

from typing import Any

import numpy as np

COLLECTIONS = {kind.__name__: kind for kind in (tuple, set, frozenset)}


def encode(value: Any) -> Any:
    """Anything that a Python literal can write. Every JSON object has one key, which names a type."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, np.float64):
        return value
    if kind is list:
        return list(map(encode, value))
    if kind is dict:
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if kind in COLLECTIONS.values():
        return {kind.__name__: list(map(encode, value))}
    if kind is bytes:
        return {"bytes": value.hex()}
    if kind is complex:
        return {"complex": [value.real, value.imag]}
    raise TypeError(f"A keyword of the type {kind.__name__} cannot be saved.")


def decode(data: Any) -> Any:
    if isinstance(data, list):
        return list(map(decode, data))
    if not isinstance(data, dict):
        return data
    ((name, content),) = data.items()
    if name == "dict":
        return {decode(key): decode(item) for key, item in content}
    if name == "bytes":
        return bytes.fromhex(content)
    return complex(*content) if name == "complex" else COLLECTIONS[name](map(decode, content))


def is_storable(value: Any) -> bool:
    try:
        encode(value)
    except TypeError:
        return False
    return True
