"""Estimators of rare failure probabilities, as Stable-Baselines3 algorithms."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from algorithms.analysis.failures import Failure, Failures
    from algorithms.analysis.modes import FailureMode
    from algorithms.analysis.replay import Replay
    from algorithms.analysis.sensitivity import Sensitivity
    from algorithms.cem import CEM
    from algorithms.estimation.estimate import Estimate
    from algorithms.estimation.rate import FailureRate
    from algorithms.estimation.risk import ExceedanceCurve
    from algorithms.estimation.times import FailureCurve
    from algorithms.monte_carlo import MonteCarlo
    from algorithms.pg_ais import PGAIS
    from algorithms.run.run import Run
    from algorithms.vb_ais import VBAIS

__all__ = [
    "CEM",
    "PGAIS",
    "VBAIS",
    "Estimate",
    "ExceedanceCurve",
    "Failure",
    "FailureCurve",
    "FailureMode",
    "FailureRate",
    "Failures",
    "MonteCarlo",
    "Replay",
    "Run",
    "Sensitivity",
]

# Imported on first use: torch takes seconds, and `rare-gym --help` should not.
_MODULES = {
    "CEM": "cem",
    "PGAIS": "pg_ais",
    "VBAIS": "vb_ais",
    "MonteCarlo": "monte_carlo",
    "Estimate": "estimation.estimate",
    "ExceedanceCurve": "estimation.risk",
    "Failure": "analysis.failures",
    "Failures": "analysis.failures",
    "FailureMode": "analysis.modes",
    "FailureCurve": "estimation.times",
    "FailureRate": "estimation.rate",
    "Replay": "analysis.replay",
    "Run": "run.run",
    "Sensitivity": "analysis.sensitivity",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
