"""A nominal that is the same at every state."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from rare_gym.common.flat import action_bounds
from rare_gym.nominal import derivatives, families, marginals
from rare_gym.nominal.base import NEGLIGIBLE_MASS, ActionDistribution, Layout, Nominal, chosen_log_probs
from rare_gym.nominal.families import MAX_CATEGORIES, Table
from rare_gym.nominal.mistakes import refusal_of
from rare_gym.nominal.parts import Part


class FixedNominal(Nominal, ActionDistribution):
    """:param most_categories: a longer table of values is drawn by its quantiles, where those suit it."""

    state_dependent = False

    def __init__(self, description: Any, action_space: spaces.Space, most_categories: int = MAX_CATEGORIES) -> None:
        self._low, self._high = action_bounds(action_space)
        if isinstance(action_space, spaces.Box):
            integers = np.issubdtype(action_space.dtype, np.integer)
            tables, groups = _split_box(box_parts(description, action_space.shape), most_categories, integers)
            if integers and not _gives_integers(tables, groups):
                raise ValueError(
                    "A Box of integers needs a discrete nominal on integers, such as scipy.stats.poisson(2)."
                )
        else:
            vectors = probability_vectors(description, action_space)
            tables = {i: (self._low[i] + np.arange(len(probs)), probs) for i, probs in enumerate(vectors)}
            groups = []

        self._blocks = []
        # Whether each of a block's normals moves one coordinate, and its density can be had by itself.
        self._separate = [not families.parameter_shape(distribution) for distribution, _ in groups]
        n_normals = 0
        for distribution, columns in groups:
            normals = slice(n_normals, n_normals + len(columns))
            self._blocks.append((marginals.transform_for(distribution), normals, np.array(columns)))
            n_normals = normals.stop

        n_categories = max((len(probs) for _, probs in tables.values()), default=0)
        self.layout = Layout(n_normals, len(tables), n_categories)
        self._choice_columns = np.array(list(tables), dtype=np.intp)
        self._values = np.zeros((len(tables), n_categories))
        self.log_probs = np.full((1, len(tables), n_categories), -np.inf)
        for row, (values, probs) in enumerate(tables.values()):
            self._values[row, : len(values)] = values
            np.log(probs, out=self.log_probs[0, row, : len(probs)], where=probs > 0)

    def given(self, observations: np.ndarray) -> ActionDistribution:
        return self

    def actions(self, draws: np.ndarray) -> np.ndarray:
        actions = np.empty((len(draws), len(self._low)))
        for transform, normals, columns in self._blocks:
            actions[:, columns] = transform.actions(draws[:, normals].astype(np.float64))
        if self.layout.n_choices:
            choices = draws[:, self.layout.n_normals :].astype(np.intp)
            actions[:, self._choice_columns] = self._values[np.arange(self.layout.n_choices), choices]
        return actions

    def log_density(self, draws: np.ndarray, part: Part | None = None) -> np.ndarray:
        """With a `part`, as `part_for` gives it or leaves it, of its coordinates alone."""
        counted = np.ones(draws.shape[1], dtype=bool)
        if part is not None:
            counted[part.rest.indices] = False
        total = np.zeros(len(draws))
        for transform, normals, _ in self._blocks:
            if counted[normals].any():
                total += transform.log_density(draws[:, normals][:, counted[normals]].astype(np.float64))
        if self.layout.n_choices:
            chosen = chosen_log_probs(self.log_probs, draws[:, self.layout.n_normals :])
            total += chosen[:, counted[self.layout.n_normals :]].sum(axis=1)
        return total

    def derivatives(self, draws: np.ndarray) -> np.ndarray:
        found = np.empty((len(draws), 2, len(self._low)))
        for transform, normals, columns in self._blocks:
            found[..., columns] = derivatives.of_normals(draws[:, normals], marginals.root_of(transform))
            if isinstance(transform, marginals.Normal):
                found[..., columns] *= transform.deviation > 0
        if self.layout.n_choices:
            found[..., self._choice_columns] = derivatives.of_choices(self.log_probs, draws[:, self.layout.n_normals :])
        return found

    def coordinates_of(self, part: Part) -> np.ndarray:
        """Those that these columns of a draw move."""
        return np.hstack([*(columns for _, _, columns in self._blocks), self._choice_columns])[part.indices]

    def part_for(self, coordinates: np.ndarray) -> Part:
        """The columns of a draw that move none but these coordinates, which are given as a mask."""
        if coordinates.shape != self._low.shape:
            return Part(self.layout, ())
        inside = [
            coordinates[columns] if separate else np.full(len(columns), coordinates[columns].all())
            for (_, _, columns), separate in zip(self._blocks, self._separate, strict=True)
        ]
        return Part(
            self.layout, tuple(np.flatnonzero(np.hstack([*inside, coordinates[self._choice_columns]])).tolist())
        )

    def mass_outside(self) -> float:
        low = self._low[self._choice_columns, None]
        high = self._high[self._choice_columns, None]
        masses = [(np.exp(self.log_probs[0]) * ((self._values < low) | (self._values > high))).sum(axis=1)]
        masses += [block.mass_outside(self._low[columns], self._high[columns]) for block, _, columns in self._blocks]
        with np.errstate(divide="ignore"):
            return float(-np.expm1(np.log1p(-np.concatenate(masses).clip(0, 1)).sum()))


def own_shape(description: Any) -> tuple[int, ...]:
    """Of the values of a distribution, or of a list of them. A list that holds any of several values is flat."""
    if families.is_distribution(description):
        return families.parameter_shape(description)
    parts = np.array(description, dtype=object)
    shapes = [families.parameter_shape(part) if families.is_distribution(part) else () for part in parts.flat]
    size = sum(map(math.prod, shapes))
    return (size,) if size > parts.size else parts.shape


def box_parts(description: Any, shape: tuple[int, ...]) -> list[Any]:
    """SciPy distributions and constants that, side by side, cover the flattened coordinates of a Box."""
    if families.is_distribution(description):
        return families.broadcast_to(description, shape)
    if families.is_constant(description):
        return [description] * math.prod(shape)
    parts = list(np.ravel(np.array(description, dtype=object)))
    others = [part for part in parts if not families.is_distribution(part)]
    if len(others) == len(parts) or not all(map(families.is_constant, others)):
        raise refusal_of(description, others)
    covered = sum(math.prod(families.parameter_shape(part)) for part in parts)
    if covered != math.prod(shape):
        raise ValueError(
            f"The nominal covers {covered} coordinates, but the shape {shape} has {math.prod(shape)}. "
            "Give one distribution for each coordinate."
        )
    return parts


def _split_box(
    parts: list[Any], most_categories: float, discrete: bool
) -> tuple[dict[int, Table], list[tuple[Any, list[int]]]]:
    """The categorical coordinates' tables, and the other distributions, each with the coordinates it drives.

    A constant is a normal without a deviation, or in a `discrete` space a table of one value.
    """
    tables: dict[int, Table] = {}
    groups: dict[int, tuple[Any, list[int]]] = {}
    column = 0
    for position, part in enumerate(parts):
        shape = families.parameter_shape(part)
        columns = range(column, column + math.prod(shape))
        column = columns.stop
        if discrete and families.is_constant(part):
            tables[columns.start] = np.array([part]), np.ones(1)
        elif not families.suits_quantiles(part, most_categories) and (found := families.category_tables(part)):
            for i, (values, probs) in zip(columns, found, strict=True):
                tables[i] = values, checked_probabilities(probs, len(values))
        else:
            # Coordinates that share one scalar distribution share one SciPy call.
            groups.setdefault(-position - 1 if shape else id(part), (part, []))[1].extend(columns)
    return tables, list(groups.values())


def probability_vectors(description: Any, space: spaces.Space) -> list[np.ndarray]:
    """The probabilities of each coordinate of a Discrete, MultiDiscrete or MultiBinary space."""
    low, high = action_bounds(space)
    sizes = (high - low + 1).astype(int)
    if families.is_distribution(description) or _has_distributions(description):
        description = _probabilities_on(space, box_parts(description, space.shape or (1,)))
    elif isinstance(space, spaces.Discrete):
        description = [description]
    elif isinstance(space, spaces.MultiBinary) and np.shape(description) in ((), space.shape):
        chances = np.broadcast_to(np.asarray(description, dtype=np.float64), space.shape).ravel()
        description = np.column_stack([1 - chances, chances])
    else:
        description = _innermost_sequences(description)
    if len(description) != len(sizes):
        raise ValueError(
            f"The nominal has {len(description)} probability vectors, but {space} has {len(sizes)} coordinates. "
            "Give one sequence of probabilities for each."
        )
    return [checked_probabilities(probs, size) for probs, size in zip(description, sizes, strict=True)]


def _gives_integers(tables: dict[int, Table], groups: list[tuple[Any, list[int]]]) -> bool:
    if not all(families.is_discrete(part) for part, _ in groups):
        return False
    values = [values for values, _ in tables.values()] + [families.on_integers(part)[1] for part, _ in groups]
    values += [table.xk for part, _ in groups if (table := families.table_in(part)) is not None]
    return all(np.all(np.mod(part, 1) == 0) for part in values)


def _probabilities_on(space: spaces.Space, parts: list[Any]) -> list[np.ndarray]:
    """What the distributions give each value of a discrete space. Any mass elsewhere would be lost unseen."""
    low, high = action_bounds(space)
    allowed = [np.arange(first, last + 1) for first, last in zip(low, high, strict=True)]
    tables, groups = _split_box(parts, math.inf, discrete=True)
    vectors = {}
    outside = {}
    for i, (values, probs) in tables.items():
        vectors[i] = (allowed[i][:, None] == values) @ probs
        outside[i] = probs[~np.isin(values, allowed[i])].sum()
    for part, columns in groups:
        if not families.is_discrete(part):
            raise ValueError(f"The nominal of {space} must be probabilities, one for each value, not a density.")
        counts = marginals.Counts(part)
        grid = counts.probabilities(low[columns] + np.arange(max(len(allowed[i]) for i in columns))[:, None])
        masses = counts.mass_outside(low[columns], high[columns])
        for position, i in enumerate(columns):
            vectors[i] = grid[: len(allowed[i]), position]
            outside[i] = masses[position] if vectors[i].any() else 1.0
    if (mass := max(outside.values())) >= NEGLIGIBLE_MASS:
        raise ValueError(
            f"The nominal puts {mass:.3g} of its mass outside {space}, on actions that the environment cannot take. "
            "Widen the space, or give one probability for each of its values."
        )
    return [vectors[i] for i in range(len(allowed))]


def _has_distributions(description: Any) -> bool:
    return isinstance(description, list | tuple) and any(map(families.is_distribution, description))


def _innermost_sequences(nested: Any) -> list[Any]:
    if not np.iterable(nested) or isinstance(nested, str) or not any(map(np.iterable, nested)):
        return [nested]
    return [sequence for part in nested for sequence in _innermost_sequences(part)]


def checked_probabilities(given: Any, size: int, advice: str = "") -> np.ndarray:
    """`advice` is for numbers that are no probabilities at all."""
    try:
        probs = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"The nominal must be a sequence of {size} probabilities, got {given!r}.") from None
    if probs.shape != (size,):
        raise ValueError(f"The nominal must have {size} probabilities, one for each action, got shape {probs.shape}.")
    if not (probs >= 0).all():
        raise ValueError(f"The nominal's probabilities must not be negative or NaN, got {probs}. {advice}".strip())
    total = probs.sum()
    if abs(total - 1) > 1e-6:
        raise ValueError(
            f"The nominal's probabilities sum to {total:.8g}, not 1. If they are weights, divide them by their sum. "
            f"{advice}".strip()
        )
    return probs / total
