"""An environment together with its nominal and threshold."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from algorithms.simulation.fingerprint import Fingerprint
from algorithms.simulation.sources import EnvSource
from rare_gym.attributes import MISSING_NOMINAL, MISSING_THRESHOLD
from rare_gym.flat import action_bounds, observation_size
from rare_gym.nominal import Layout, Nominal, is_state_dependent, parse_nominal
from rare_gym.nominal.base import clipping_notice
from rare_gym.sb3 import is_sb3_policy
from rare_gym.validation import finite

N_OBSERVATIONS = 16
MAX_FAILED_RESETS = 10
OTHER_SIMULATOR = "simulator or controller"
OTHER_SIMULATOR_ADVICE = (
    " The same seeds and disturbances gave different episodes, so something has changed. If you know that the "
    "problem is the same, probe=False (--no-probe) skips this check."
)


@dataclass(frozen=True)
class Identity:
    """Tells problems apart, so that the episodes of two are never mixed. It is plain data, and is saved."""

    threshold: float
    layout: Layout
    parameters: dict[str, str]
    observations: np.ndarray
    signature: np.ndarray  # what the nominal does at them
    fingerprint: Fingerprint | None = None  # what the simulator does; None until it has been probed

    def seen_at(self, nominal: Nominal, observations: np.ndarray) -> "Identity":
        kept = observations[np.linspace(0, len(observations) - 1, N_OBSERVATIONS).astype(int)]
        return replace(self, observations=kept, signature=_signature(nominal, kept))

    def difference(self, problem: "Problem") -> str | None:
        """What sets `problem` apart without simulating it, in words; None if nothing does."""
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
        signature = _signature(nominal, self.observations)
        # A network's float32 sums differ a little from machine to machine.
        noise = 1e-5 * np.abs(np.nan_to_num(self.signature)).max() if nominal.state_dependent else 0.0
        same_form = signature.shape == self.signature.shape
        return same_form and np.allclose(signature, self.signature, rtol=1e-7, atol=noise, equal_nan=True)

    @staticmethod
    def mixing_error(difference: str) -> str:
        return (
            f"This problem has another {difference} than the run's, and the episodes of two problems cannot be "
            "mixed. Make a new model for it; set_parameters() can start it from this proposal."
        ) + (OTHER_SIMULATOR_ADVICE if difference == OTHER_SIMULATOR else "")


def _signature(nominal: Nominal, observations: np.ndarray) -> np.ndarray:
    distribution = nominal.given(observations)
    n_normals, n_choices, n_categories = distribution.layout
    rows = np.arange(1, len(observations) + 1)[:, None]
    normals = 4 * np.sin(rows * np.arange(1, n_normals + 1))
    choices = (rows + np.arange(n_choices)) % max(n_categories, 1)
    log_probs = np.nan_to_num(distribution.log_probs, neginf=1.0)
    log_probs = np.broadcast_to(log_probs, (len(observations), n_choices, n_categories))
    return np.concatenate([distribution.actions(np.hstack([normals, choices])).ravel(), log_probs.ravel()])


class Problem:
    def __init__(self, source: EnvSource, nominal: Any, threshold: float | None) -> None:
        self.source, self._given = source, (nominal, threshold)
        action_bounds(source.action_space)
        n_features = observation_size(source.observation_space)
        self.description = source.wrappers.attribute("nominal") if nominal is None else nominal
        threshold = source.wrappers.attribute("failure_threshold") if threshold is None else threshold
        if self.description is None:
            raise ValueError(MISSING_NOMINAL)
        if threshold is None:
            raise ValueError(MISSING_THRESHOLD)
        threshold = finite("threshold", threshold)
        # An environment's own function speaks of its own observations, whatever VecNormalize lies outside.
        normalize = source.normalize if nominal is not None or is_sb3_policy(self.description) else None
        if nominal is None:
            source.wrappers.refuse_changed_meaning(is_state_dependent(self.description))
        self.nominal = parse_nominal(self.description, source.observation_space, source.action_space, normalize)
        source.wrappers.refuse_moving_observations(self.nominal.state_dependent)

        # Only a real observation shows what a state-dependent nominal returns.
        start = self._start() if self.nominal.state_dependent else np.zeros((1, n_features))
        self._first = self.nominal.given(start)
        parameters = {name: repr(value) for name, value in source.parameters().items()}
        blank = Identity(threshold, self._first.layout, parameters, start, np.empty(0))
        self.identity = blank.seen_at(self.nominal, start)

    def _start(self) -> np.ndarray:
        simulator = self.source.simulator
        for seed in range(MAX_FAILED_RESETS):
            start = simulator.begin(np.array([seed]))
            if not simulator.errors:
                return start
            simulator.distrust(0)
        raise simulator.errors[0]

    def as_it_is_now(self) -> "Problem":
        """Read again, since the environment's attributes or a nominal policy may have changed."""
        return Problem(self.source, *self._given)

    def warn_of_clipping(self) -> None:
        if notice := clipping_notice(self._first):
            warnings.warn(notice, stacklevel=4)
