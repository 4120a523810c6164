"""A fit of few data that is exact where physics is smooth: a polynomial, and a small network for what that leaves."""

from itertools import combinations_with_replacement, pairwise
from math import comb

import numpy as np
import torch as th
from torch import nn

from algorithms.surrogates.dynamics import HUBER_DELTA, WIDTH, seeded_layer

MAX_DEGREE, MAX_TERMS, ROWS_A_TERM = 3, 500, 4
MAX_ROWS = 10_000
HELD_OUT = 4  # one episode in so many chooses among the forms
GAIN = 0.85  # on the held-out error, that a larger form must bring
LEAST_EXPLAINED = 0.2  # of the squared error that is left
RIDGE = 1e-9  # of the rows
N_REWEIGHINGS, OUTLIER_QUANTILE = 2, 0.95  # a jump that no polynomial can place must not bend the rest
MARGIN = 0.15  # of an input's range; further out, only the linear terms go on
FAR = 100.0  # deviations
NEGLIGIBLE = 0.01  # of an output's spread: an error for which no network is trained
N_UPDATES, N_ROWS, RATE = 1_200, 256, 5e-3


class Regression:
    """Each output gets the form that does best on held-out episodes.

    :param earlier: further inputs that enter only linearly, and only where they help: those of the step before.
    :param groups: each row's episode.
    """

    def __init__(
        self, inputs: np.ndarray, earlier: np.ndarray, outputs: np.ndarray, groups: np.ndarray, rng: np.random.Generator
    ) -> None:
        both = np.hstack([inputs, earlier])
        rows = rng.permutation(np.flatnonzero(np.isfinite(both).all(axis=1) & np.isfinite(outputs).all(axis=1)))
        both, outputs, groups = (one[rows[:MAX_ROWS]] for one in (both, outputs, groups))
        if not len(rows):
            both, outputs, groups = np.zeros((1, both.shape[1])), np.zeros((1, outputs.shape[1])), np.zeros(1, int)
        self._varying = np.flatnonzero(np.ptp(both, axis=0) > 0)
        self._n_inputs = int((self._varying < inputs.shape[1]).sum())
        self._centres, self._scales = both[:, self._varying].mean(axis=0), both[:, self._varying].std(axis=0)
        scaled = self._scaled(both)
        reach = MARGIN * np.ptp(scaled, axis=0)
        self._low, self._high = scaled.min(axis=0) - reach, scaled.max(axis=0) + reach
        self._products = _products(self._n_inputs, min(MAX_TERMS, len(both) // ROWS_A_TERM))
        is_held_out = np.unique(groups, return_inverse=True)[1] % HELD_OUT == HELD_OUT - 1
        terms = self._terms(scaled)
        residuals = self._fit_polynomial(terms, outputs, is_held_out)
        self._network: nn.Module | None = None
        spreads = np.abs(outputs - np.median(outputs, axis=0)).mean(axis=0)
        if is_held_out.any() and (np.abs(residuals).mean(axis=0) > NEGLIGIBLE * spreads + 1e-12).any() and scaled.size:
            self._fit_network(scaled, outputs - terms @ self._coefficients, is_held_out, rng)

    def __call__(self, inputs: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        scaled = self._scaled(np.hstack([inputs, earlier]))
        outputs = self._terms(scaled) @ self._coefficients
        if self._network is not None:
            with th.no_grad():
                outputs += (
                    self._gains * self._network(th.from_numpy(scaled.clip(self._low, self._high)).float()).numpy()
                )
        return outputs

    def _scaled(self, both: np.ndarray) -> np.ndarray:
        return np.nan_to_num((both[:, self._varying] - self._centres) / self._scales).clip(-FAR, FAR)

    def _terms(self, scaled: np.ndarray) -> np.ndarray:
        """A constant, the inputs, the earlier ones, and then products by their degree."""
        near = scaled.clip(self._low, self._high).T
        products = [near[factors].prod(axis=0).T for factors in self._products]
        return np.hstack([np.ones((len(scaled), 1)), scaled, *products])

    def _forms(self) -> list[np.ndarray]:
        """The terms of each, from the smallest."""
        n_linear = 1 + len(self._varying)
        ends = n_linear + np.cumsum([0, *(factors.shape[1] for factors in self._products)])
        earlier = np.arange(1 + self._n_inputs, n_linear)
        forms = [np.setdiff1d(np.arange(end), earlier) for end in ends]
        return forms + [np.arange(end) for end in ends] * bool(len(earlier))

    def _fit_polynomial(self, terms: np.ndarray, outputs: np.ndarray, is_held_out: np.ndarray) -> np.ndarray:
        """Returns the residuals."""
        weights = np.ones(len(terms))
        forms = self._forms() if is_held_out.any() else self._forms()[:1]
        for _ in range(1 + N_REWEIGHINGS):
            fitted, tested = (
                _moments(terms[rows], outputs[rows], weights[rows]) for rows in (~is_held_out, is_held_out)
            )
            least, self._coefficients = np.full(outputs.shape[1], np.inf), np.zeros((terms.shape[1], outputs.shape[1]))
            for form in forms:
                misses = terms[is_held_out] @ _solved(fitted, form) - outputs[is_held_out]
                errors = np.abs(misses).sum(axis=0)
                better = errors < GAIN * least
                least[better] = errors[better]
                self._coefficients[:, better] = _solved(fitted + tested, form)[:, better]
            residuals = outputs - terms @ self._coefficients
            usual = np.quantile(np.abs(residuals), OUTLIER_QUANTILE, axis=0) + 1e-6 * outputs.std(axis=0) + 1e-300
            weights = 1 / np.maximum(1.0, (np.abs(residuals) / usual).max(axis=1))
        return residuals

    def _fit_network(
        self, scaled: np.ndarray, residuals: np.ndarray, is_held_out: np.ndarray, rng: np.random.Generator
    ) -> None:
        generator = th.Generator().manual_seed(int(rng.integers(2**63)))
        first, second, last = (
            seeded_layer(*sizes, generator) for sizes in pairwise([scaled.shape[1], WIDTH, WIDTH, residuals.shape[1]])
        )
        network = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)
        units = residuals.std(axis=0) + 1e-300
        inputs, targets = th.from_numpy(scaled).float(), th.from_numpy(residuals / units).float()
        optimizer = th.optim.Adam(network.parameters(), RATE, fused=True)
        decay = th.optim.lr_scheduler.CosineAnnealingLR(optimizer, N_UPDATES)
        for rows in rng.choice(np.flatnonzero(~is_held_out), (N_UPDATES, N_ROWS)):
            optimizer.zero_grad()
            nn.functional.huber_loss(network(inputs[rows]), targets[rows], delta=HUBER_DELTA).backward()
            optimizer.step()
            decay.step()
        with th.no_grad():
            left = (targets - network(inputs))[is_held_out].abs().mean(dim=0)
        helps = (left < GAIN * targets[is_held_out].abs().mean(dim=0)).numpy()
        self._network, self._gains = network if helps.any() else None, units * helps


def telling_inputs(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """For few rows: the columns that a linear fit of some output takes, one by one, as each cuts its error enough."""
    chosen: set[int] = set()
    for output in outputs.T:
        left, others = output - output.mean(), inputs - inputs.mean(axis=0)
        for _ in range(len(inputs) // ROWS_A_TERM):
            squares = (others**2).sum(axis=0) + 1e-12
            gains = (left @ others) ** 2 / squares
            if gains.max() <= max(LEAST_EXPLAINED * left @ left, 1e-8 * output.var()):
                break
            chosen.add(best := int(gains.argmax()))
            unit = others[:, best] / np.sqrt(squares[best])
            left, others = left - unit * (unit @ left), others - np.outer(unit, unit @ others)
    return np.array(sorted(chosen), dtype=np.intp)


def _products(n_inputs: int, most_terms: int) -> list[np.ndarray]:
    """For each degree from 2 that is affordable, the factors of its terms: (degree, terms)."""
    degrees = [one for one in range(2, MAX_DEGREE + 1) if n_inputs and comb(n_inputs + one, one) <= most_terms]
    return [np.array(list(combinations_with_replacement(range(n_inputs), degree))).T for degree in degrees]


def _moments(terms: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The normal equations, with their right-hand sides as further columns."""
    return (terms * weights[:, None]).T @ np.hstack([terms, outputs])


def _solved(moments: np.ndarray, form: np.ndarray) -> np.ndarray:
    n_terms = len(moments)
    gram = moments[np.ix_(form, form)]
    coefficients = np.zeros((n_terms, moments.shape[1] - n_terms))
    coefficients[form] = np.linalg.solve(gram + RIDGE * np.diag(gram.diagonal() + 1), moments[form, n_terms:])
    return coefficients
