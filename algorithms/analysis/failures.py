"""Recorded failing episodes."""

import math
import os
from dataclasses import dataclass, fields

import numpy as np

from algorithms.analysis.files import refuse_replacing_a_run

PER_STEP = ("observations", "disturbances")


@dataclass(frozen=True, eq=False)
class Failure:
    """One failing episode. `observations` are flattened, and have one row more than `disturbances`: the last state."""

    observations: np.ndarray
    disturbances: np.ndarray
    score: float
    log_likelihood: float  # of the disturbances, under the nominal
    log_weight: float  # log p - log q
    seed: int  # of the environment's reset
    error: str = ""  # why the episode is undecided, if it is; its score is then infinite

    @property
    def undecided(self) -> bool:
        return bool(self.error)

    @property
    def weight(self) -> float:
        return math.exp(self.log_weight)


class Failures(list[Failure]):
    """A list of failures that can be written to a NumPy file."""

    def to_arrays(self) -> dict[str, np.ndarray]:
        """One array a field, plus `lengths`. Observations and disturbances are joined, episode after episode."""
        columns = {field.name: [getattr(failure, field.name) for failure in self] for field in fields(Failure)}
        arrays = {
            name: np.concatenate(column) if name in PER_STEP and self else np.array(column)
            for name, column in columns.items()
        }
        return arrays | {"lengths": np.array([len(part) for part in columns["disturbances"]], dtype=int)}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_arrays()` and `weight` as an .npz file, which `numpy.load` opens without pickle."""
        arrays = self.to_arrays()
        refuse_replacing_a_run(path)
        np.savez_compressed(path, weight=np.exp(arrays["log_weight"]), **arrays)  # type: ignore[arg-type]

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Failures":
        lengths = arrays["lengths"]
        whole = len(arrays["disturbances"]) == lengths.sum() == len(arrays["observations"]) - len(lengths)
        if not (whole and (lengths > 0).all()):
            raise ValueError("the episodes' lengths do not add up to their steps")
        observations = np.split(arrays["observations"], (lengths + 1).cumsum())[:-1]
        disturbances = np.split(arrays["disturbances"], lengths.cumsum())[:-1]
        numbers = [arrays[field.name].tolist() for field in fields(Failure) if field.name not in PER_STEP]
        return cls(Failure(*values) for values in zip(observations, disturbances, *numbers, strict=True))
