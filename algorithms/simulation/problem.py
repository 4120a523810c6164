"""An environment together with its nominal and threshold."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from algorithms.simulation.sources import EnvSource
from rare_gym.attributes import MISSING_NOMINAL, MISSING_THRESHOLD
from rare_gym.flat import action_bounds, observation_size
from rare_gym.nominal import Layout, Nominal, parse_nominal
from rare_gym.nominal.base import clipping_notice
from rare_gym.validation import finite

N_PROBES = 16


@dataclass(frozen=True)
class Identity:
    """Tells problems apart, so that the episodes of two are never mixed. It is plain data, and is saved."""

    threshold: float
    layout: Layout
    parameters: dict[str, str]
    probes: np.ndarray  # observations
    signature: np.ndarray  # what the nominal does at them

    def with_probes(self, nominal: Nominal, observations: np.ndarray) -> "Identity":
        probes = observations[np.linspace(0, len(observations) - 1, N_PROBES).astype(int)]
        return Identity(self.threshold, self.layout, self.parameters, probes, _signature(nominal, probes))

    def difference(self, problem: "Problem") -> str | None:
        """What sets `problem` apart, in words; None if nothing does."""
        other = problem.identity
        if other.threshold != self.threshold:
            return f"threshold ({other.threshold:g}, not {self.threshold:g})"
        if not self.has_nominal(problem.nominal):
            return "nominal"
        for name in self.parameters.keys() & other.parameters.keys():
            if self.parameters[name] != other.parameters[name]:
                return f"{name} ({other.parameters[name]}, not {self.parameters[name]})"
        return None

    def has_nominal(self, nominal: Nominal) -> bool:
        signature = _signature(nominal, self.probes)
        # A network's float32 sums differ a little from machine to machine.
        noise = 1e-5 * np.abs(self.signature).max() if nominal.state_dependent else 0.0
        return signature.shape == self.signature.shape and np.allclose(signature, self.signature, rtol=1e-7, atol=noise)

    @staticmethod
    def mixing_error(difference: str) -> str:
        return (
            f"This problem has another {difference} than the run's, and the episodes of two problems cannot be "
            "mixed. Make a new model for it; set_parameters() can start it from this proposal."
        )


def _signature(nominal: Nominal, probes: np.ndarray) -> np.ndarray:
    distribution = nominal.given(probes)
    n_normals, n_choices, n_categories = distribution.layout
    rows = np.arange(1, len(probes) + 1)[:, None]
    normals = 4 * np.sin(rows * np.arange(1, n_normals + 1))
    choices = (rows + np.arange(n_choices)) % max(n_categories, 1)
    log_probs = np.nan_to_num(distribution.log_probs, neginf=1.0)
    log_probs = np.broadcast_to(log_probs, (len(probes), n_choices, n_categories))
    return np.concatenate([distribution.actions(np.hstack([normals, choices])).ravel(), log_probs.ravel()])


class Problem:
    def __init__(self, source: EnvSource, nominal: Any, threshold: float | None) -> None:
        self.source = source
        action_bounds(source.action_space)
        n_features = observation_size(source.observation_space)
        self.description = source.attribute("nominal") if nominal is None else nominal
        threshold = source.attribute("failure_threshold") if threshold is None else threshold
        if self.description is None:
            raise ValueError(MISSING_NOMINAL)
        if threshold is None:
            raise ValueError(MISSING_THRESHOLD)
        threshold = finite("threshold", threshold)
        self.nominal = parse_nominal(self.description, source.observation_space, source.action_space, source.normalize)

        # Only a real observation shows what a state-dependent nominal returns.
        start = source.simulator.begin(np.array([0])) if self.nominal.state_dependent else np.zeros((1, n_features))
        self._first = self.nominal.given(start)
        parameters = {name: repr(value) for name, value in source.parameters().items()}
        blank = Identity(threshold, self._first.layout, parameters, start, np.empty(0))
        self.identity = blank.with_probes(self.nominal, start)

    def warn_of_clipping(self) -> None:
        if notice := clipping_notice(self._first):
            warnings.warn(notice, stacklevel=4)
