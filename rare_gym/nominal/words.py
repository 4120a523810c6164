"""Nominals and functions as text, so that a run can be read without the objects themselves."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rare_gym.nominal import families, is_state_dependent
from rare_gym.nominal.correlated import Correlated
from rare_gym.nominal.fixed import box_parts

MAX_PARTS = 100
STATE_DEPENDENT = ", which depends on the observation"


def nominal_in_words(nominal: Any) -> str:
    words = in_words(nominal)
    return words + STATE_DEPENDENT if is_state_dependent(nominal) else words


def parts_in_words(nominal: Any, names: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """Each distribution of a flat Box's nominal, after the names of the coordinates that it covers."""
    rows = []
    for part in box_parts(nominal, (len(names),)):
        size = math.prod(families.parameter_shape(part))
        rows.append((", ".join(names[:size]), in_words(part)))
        names = names[size:]
    return tuple(rows)


def called(function: Any) -> str:
    """Its name in brackets, if it has one."""
    name = in_words(function).rpartition("<locals>.")[2]
    return "" if name.endswith("<lambda>") else f" ({name})"


def in_words(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, separator=", ")
    if isinstance(value, list | tuple):
        rest = f", and {len(value) - MAX_PARTS} more" if len(value) > MAX_PARTS else ""
        return f"[{', '.join(map(in_words, value[:MAX_PARTS]))}{rest}]"
    if families.is_frozen(value):
        keywords = [f"{name}={in_words(entry)}" for name, entry in value.kwds.items()]
        return f"{value.dist.name}({', '.join([*map(in_words, value.args), *keywords])})"
    if families.is_multivariate_normal(value):
        return f"multivariate_normal({in_words(value.mean)}, {in_words(value.cov)})"
    if isinstance(value, Correlated):
        return f"Correlated({in_words(value.marginals)}, {in_words(value.correlation.tolist())}, kind={value.kind})"
    if families.is_new_style(value):
        return " ".join(str(value).split())
    if families.is_table(value):
        return f"values {in_words(value.xk)} with probabilities {in_words(value.pk)}"
    if isinstance(value, str | int | float | np.number | None):
        return str(value)
    if isinstance(value, functools.partial):
        return in_words(value.func)
    return str(getattr(value, "__qualname__", type(value).__name__))
