"""Continuous variables of any kind, tied by a Gaussian copula."""

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rare_gym.common.validation import count, one_of
from rare_gym.nominal import families
from rare_gym.nominal.marginals import transform_for
from rare_gym.nominal.nataf import Profile

ROUNDING = 1e-8
LEAST_EIGENVALUE = 1e-10


class Correlated(families.Copula):
    """Correlated inputs, for wherever a nominal or a disturbance's distribution goes.

    :param marginals: one continuous `scipy.stats` distribution for each input.
    :param correlation: a symmetric matrix with ones on its diagonal.
    :param kind: what the matrix is the correlation of: "pearson", the inputs themselves; "spearman", their ranks;
        or "normal", the standard normals behind them.
    :ivar normal_correlation: the matrix of those standard normals.
    """

    def __init__(self, marginals: Sequence[Any], correlation: ArrayLike, kind: str = "pearson") -> None:
        one_of("kind", kind, ("pearson", "spearman", "normal"))
        self.kind = kind
        self.marginals = _checked_marginals(marginals)
        self.correlation = _checked_matrix(correlation, len(self.marginals))
        _refuse_clash(self.correlation, "No variables can have these correlations together")
        normal = self.correlation.copy()
        if kind == "pearson":
            normal = _from_pearson(self.marginals, self.correlation)
        elif kind == "spearman":
            normal = 2 * np.sin(np.pi / 6 * self.correlation)
            np.fill_diagonal(normal, 1.0)
        _refuse_clash(normal, "Under a Gaussian copula, these marginals cannot have these correlations together")
        normal.flags.writeable = self.correlation.flags.writeable = False  # a change to one would not reach the other
        self.normal_correlation = normal

    def rvs(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        """A row for each of `size` samples."""
        normals = np.random.default_rng(random_state).standard_normal((count("size", size), len(self.marginals)))
        return transform_for(self).actions(normals)


def _checked_marginals(marginals: Any) -> tuple[Any, ...]:
    if isinstance(marginals, str) or not isinstance(marginals, Sequence | np.ndarray) or not len(marginals):
        raise ValueError(f"marginals must be a list with one distribution for each input, got {marginals!r}.")
    for index, marginal in enumerate(marginals):
        if families.is_constant(marginal):
            raise ValueError(
                f"marginals[{index}] is a constant, which has no correlation. Put it beside the Correlated in a list: "
                f"[Correlated(...), {marginal!r}]."
            )
        if not families.is_distribution(marginal) or families.parameter_shape(marginal):
            raise ValueError(
                f"marginals[{index}] must be one scipy.stats distribution with scalar parameters, such as "
                f"scipy.stats.lognorm(0.2); got {reprlib.repr(marginal)}. "
                "For samples, give scipy.stats.gaussian_kde(samples)."
            )
        if families.is_discrete(marginal):
            raise ValueError(
                f"marginals[{index}] is discrete, and Correlated ties only continuous inputs. Put it beside the "
                "Correlated in a list if it is independent, or round a continuous input in your model."
            )
        transform_for(marginal)  # which checks its parameters
    return tuple(marginals)


def _checked_matrix(correlation: Any, size: int) -> np.ndarray:
    expected = f"correlation must be a {size} by {size} matrix, with a row and a column for each marginal"
    try:
        matrix = np.array(correlation, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{expected}; got {correlation!r}.") from None
    if matrix.shape != (size, size):
        raise ValueError(f"{expected}; got the shape {matrix.shape}.")
    for i in np.flatnonzero(~(np.abs(np.diag(matrix) - 1) <= ROUNDING)):
        raise ValueError(f"correlation[{i}][{i}] must be 1, got {matrix[i, i]:g}. Give correlations, not covariances.")
    for i, j in np.argwhere(~(np.abs(matrix) < 1) & ~np.eye(size, dtype=bool)):
        raise ValueError(
            f"The correlation of inputs {i} and {j} must lie strictly between -1 and 1, got {matrix[i, j]:g}. "
            "If one fixes the other, give one input, and compute the other in your model."
        )
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > ROUNDING):
        raise ValueError(
            f"correlation must be symmetric, but inputs {i} and {j} have {matrix[i, j]:g} above the diagonal "
            f"and {matrix[j, i]:g} below."
        )
    np.fill_diagonal(matrix, 1.0)
    return (matrix + matrix.T) / 2


def _from_pearson(marginals: tuple[Any, ...], pearson: np.ndarray) -> np.ndarray:
    pairs = np.argwhere(np.triu(pearson, 1))
    profiles = {i: Profile(marginals[i]) for i in np.unique(pairs)}
    normal = np.eye(len(marginals))
    for i, j in pairs:
        for lacking in (one for one in (i, j) if not profiles[one].has_variance):
            raise ValueError(
                f"Inputs {i} and {j} have no Pearson correlation, since the variance of input {lacking} is zero or "
                'infinite. Give rank correlations, with kind="spearman".'
            )
        low, high = profiles[i].range_with(profiles[j])
        if not low < pearson[i, j] < high:
            raise ValueError(
                f"Inputs {i} and {j} cannot have a Pearson correlation of {pearson[i, j]:g}: their marginals allow "
                f'only {low:.4g} to {high:.4g}. If the matrix is of ranks, pass kind="spearman".'
            )
        normal[i, j] = normal[j, i] = profiles[i].normal_correlation(profiles[j], pearson[i, j])
    return normal


def _refuse_clash(matrix: np.ndarray, complaint: str) -> None:
    """Names a set of inputs from which none can be spared."""

    def clashes(inputs: list[int]) -> bool:
        return np.linalg.eigvalsh(matrix[np.ix_(inputs, inputs)])[0] < LEAST_EIGENVALUE

    inputs = list(range(len(matrix)))
    if clashes(inputs):
        for spared in reversed(range(len(matrix))):
            if clashes(rest := [one for one in inputs if one != spared]):
                inputs = rest
        raise ValueError(
            f"{complaint}: the matrix is not positive definite. Weaken the correlations among inputs "
            f"{', '.join(map(str, inputs[:-1]))} and {inputs[-1]}."
        )
