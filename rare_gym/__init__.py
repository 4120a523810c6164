"""Rare-failure problems: environments, nominal distributions and wrappers. The estimators are in `algorithms`."""

from rare_gym import envs as _envs
from rare_gym.checker import ProblemReport, check_problem
from rare_gym.common import former_paths as _former_paths
from rare_gym.envs.batchable import BatchableEnv
from rare_gym.envs.limit_state import LimitState
from rare_gym.nominal.correlated import Correlated
from rare_gym.wrapping.disturbances import (
    ActionNoise,
    ActionSlip,
    Disturbance,
    InitialState,
    ObservationNoise,
    SimulatorNoise,
)
from rare_gym.wrapping.trajectory import Trajectory
from rare_gym.wrapping.wrapper import AdversarialWrapper

__version__ = "0.1.0"
__all__ = [
    "ActionNoise",
    "ActionSlip",
    "AdversarialWrapper",
    "BatchableEnv",
    "Correlated",
    "Disturbance",
    "InitialState",
    "LimitState",
    "ObservationNoise",
    "ProblemReport",
    "SimulatorNoise",
    "Trajectory",
    "check_problem",
]

_envs.register()
_former_paths.register()
