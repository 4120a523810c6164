"""A plant's start as a function of its reset seed, which gives it any number of starts without one real reset.

Gymnasium makes `np_random` from the seed, and a start's coordinate usually follows from one of its first values.
"""

from typing import NamedTuple

import numpy as np
from gymnasium.utils import seeding
from numpy.polynomial import Polynomial
from scipy import special

N_VALUES = 64  # of each kind, that are tried
KINDS = ("random", "standard_normal")
LEAST_STARTS, STARTS_A_TERM, DEGREES = 12, 4, (1, 3, 7)
FITTING = 0.9  # of the starts; a draw that was made again shifts the later ones of its reset
MISFIT = 0.01  # of a coordinate's deviation


class _Rule(NamedTuple):
    kind: int
    place: int
    curve: Polynomial


class SeededStarts(NamedTuple):
    rules: list[_Rule]

    @classmethod
    def of(cls, seeds: np.ndarray, starts: np.ndarray) -> "SeededStarts | None":
        """None unless every coordinate follows."""
        if len(seeds) < LEAST_STARTS or not np.isfinite(starts).all():
            return None
        values = np.array([_values(seeds, kind, N_VALUES) for kind in range(len(KINDS))])
        rules = []
        for column in starts.T:
            if (rule := _rule_for(values, column)) is None:
                return None
            rules.append(rule)
        return cls(rules)

    def __call__(self, seeds: np.ndarray, are_real: bool = True) -> np.ndarray:
        """A generator for each seed is slow to make. Seeds of no real episode need only give the same distribution."""
        varying = [rule for rule in self.rules if rule.curve.degree()]
        n_values = 1 + max((rule.place for rule in varying), default=0)
        kinds = {rule.kind for rule in varying}
        values_of = _values if are_real or len(kinds) > 1 else _hashed_values  # two kinds share their bits
        values = {kind: values_of(seeds, kind, n_values) for kind in kinds}
        nothing = np.zeros((n_values, len(seeds)))
        return np.column_stack([rule.curve(values.get(rule.kind, nothing)[rule.place]) for rule in self.rules])


def _values(seeds: np.ndarray, kind: int, n_values: int) -> np.ndarray:
    return np.array([getattr(seeding.np_random(seed)[0], KINDS[kind])(n_values) for seed in seeds.tolist()]).T


def _hashed_values(seeds: np.ndarray, kind: int, n_values: int) -> np.ndarray:
    """By SplitMix64."""
    bits = (seeds * N_VALUES + np.arange(1, n_values + 1)[:, None]).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    uniforms = ((bits >> np.uint64(12)) + 0.5) / 2**52
    return special.ndtri(uniforms) if KINDS[kind] == "standard_normal" else uniforms


def _rule_for(values: np.ndarray, column: np.ndarray) -> _Rule | None:
    if not np.ptp(column):
        return _Rule(0, 0, Polynomial([column[0]]))
    for degree in (one for one in DEGREES if STARTS_A_TERM * one < len(column)):
        terms = np.polynomial.polynomial.polyvander(values, degree)
        misses = (terms @ (np.linalg.pinv(terms) @ column)[..., None])[..., 0] - column
        kind, place = map(int, np.unravel_index(np.abs(misses).sum(axis=-1).argmin(), misses.shape[:2]))
        own, left = values[kind, place], np.abs(misses[kind, place])
        near = left <= np.quantile(left, FITTING)
        curve = Polynomial.fit(own[near], column[near], degree)
        if np.quantile(np.abs(curve(own) - column), FITTING) <= MISFIT * column.std() and np.ptp(column[near]):
            return _Rule(kind, place, curve)
    return None
