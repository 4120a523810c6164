"""What tells one problem from another."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from algorithms.run import keywords
from algorithms.run.fingerprint import Fingerprint
from rare_gym.common.validation import finite
from rare_gym.nominal import Layout, Nominal

N_OBSERVATIONS = 16
OTHER_SIMULATOR = "simulator or controller"
OTHER_SIMULATOR_ADVICE = (
    " The same seeds and disturbances gave different episodes, so something has changed. If you know that the "
    "problem is the same, probe=False (--no-probe) skips this check."
)


class Labels(NamedTuple):
    """For a reader. They tell no problems apart, and are empty where the problem does not say."""

    disturbances: tuple[str, ...] = ()  # a name for each coordinate
    observations: tuple[str, ...] = ()  # likewise; "" for one that is not worth showing
    score: str = ""
    sources: tuple[tuple[str, str], ...] = ()  # the parts of the nominal by name, in words

    @classmethod
    def restored(cls, saved: list[Any]) -> "Labels":
        disturbances, observations, score, sources = saved
        pairs = tuple((str(name), str(words)) for name, words in sources)
        return cls(tuple(map(str, disturbances)), tuple(map(str, observations)), str(score), pairs)


@dataclass(frozen=True)
class Identity:
    """Tells problems apart, so that the episodes of two are never mixed. It is plain data, and is saved."""

    threshold: float
    layout: Layout
    parameters: dict[str, str]  # of a built-in problem
    recipe: dict[str, Any] | None  # the name and keywords by which the command line can make the environment again
    nominal: str  # in words
    labels: Labels
    observations: np.ndarray
    signature: np.ndarray  # what the nominal does at them
    fingerprint: Fingerprint | None = None  # what the simulator does; None until it has been probed

    def seen_at(self, nominal: Nominal, observations: np.ndarray) -> "Identity":
        kept = observations[np.linspace(0, len(observations) - 1, N_OBSERVATIONS).astype(int)]
        return replace(self, observations=kept, signature=_signature(nominal, kept))

    def difference(self, other: "Identity", nominal: Nominal) -> str | None:
        """What sets another problem, with its nominal, apart without simulating it, in words; None if nothing does."""
        is_alike = other.threshold != self.threshold or self.has_nominal(nominal)
        return self.other_setting(other) if is_alike else "nominal"

    def other_setting(self, other: "Identity") -> str | None:
        if other.threshold != self.threshold:
            return f"threshold ({other.threshold:g}, not {self.threshold:g})"
        for name in self.parameters.keys() & other.parameters.keys():
            if self.parameters[name] != other.parameters[name]:
                return f"{name} ({other.parameters[name]}, not {self.parameters[name]})"
        return None

    def has_nominal(self, nominal: Nominal) -> bool:
        return self.has_signature(_signature(nominal, self.observations), nominal.state_dependent)

    def has_signature(self, signature: np.ndarray, state_dependent: bool) -> bool:
        if signature.shape != self.signature.shape:
            return False
        # A network's float32 sums differ a little from machine to machine, each coordinate's in its own units.
        sizes = np.abs(np.nan_to_num(self.signature))
        n_actions = len(sizes) - len(self.observations) * self.layout.n_choices * self.layout.n_categories
        of_actions = np.tile(sizes[:n_actions].reshape(len(self.observations), -1).max(axis=0), len(self.observations))
        noise = 1e-5 * np.append(of_actions, np.maximum(sizes[n_actions:], 1.0)) if state_dependent else 0.0
        return np.allclose(signature, self.signature, rtol=1e-7, atol=noise, equal_nan=True)

    def to_header(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in ("threshold", "layout", "parameters", "nominal", "labels")}
        return plain | {"recipe": keywords.encode(self.recipe)}

    def to_arrays(self) -> dict[str, np.ndarray]:
        probed = {} if self.fingerprint is None else {"fingerprint": self.fingerprint.plays}
        return {"observations": self.observations, "signature": self.signature} | probed

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Identity":
        recipe = keywords.decode(header["recipe"])
        return cls(
            threshold=finite("threshold", header["threshold"]),
            layout=Layout(*header["layout"]),
            parameters=dict(header["parameters"]),
            recipe=None if recipe is None else {"env": str(recipe["env"]), "kwargs": dict(recipe["kwargs"])},
            nominal=str(header["nominal"]),
            labels=Labels.restored(header["labels"]),
            observations=arrays["observations"],
            signature=arrays["signature"],
            fingerprint=Fingerprint(arrays["fingerprint"]) if "fingerprint" in arrays else None,
        )


def mixing_error(difference: str) -> ValueError:
    return ValueError(
        f"This problem has another {difference} than the run's, and the episodes of two problems cannot be "
        "mixed. Make a new model for it; set_parameters() can start it from this proposal."
        + (OTHER_SIMULATOR_ADVICE if difference == OTHER_SIMULATOR else "")
    )


def _signature(nominal: Nominal, observations: np.ndarray) -> np.ndarray:
    distribution = nominal.given(observations)
    n_normals, n_choices, n_categories = distribution.layout
    rows = np.arange(1, len(observations) + 1)[:, None]
    normals = 4 * np.sin(rows * np.arange(1, n_normals + 1))
    choices = (rows + np.arange(n_choices)) % max(n_categories, 1)
    log_probs = np.nan_to_num(distribution.log_probs, neginf=1.0)
    log_probs = np.broadcast_to(log_probs, (len(observations), n_choices, n_categories))
    return np.concatenate([distribution.actions(np.hstack([normals, choices])).ravel(), log_probs.ravel()])
