"""From the user's `surrogate=` to a surrogate."""

from typing import Any

from algorithms.run.surrogate_names import NOT_SAVED, is_learned
from algorithms.simulation.problem import Problem
from algorithms.simulation.simulators.plain import PlainSimulator
from algorithms.surrogates.gaussian_process import GaussianProcess
from algorithms.surrogates.given import GivenModel
from algorithms.surrogates.interface import Surrogate
from algorithms.surrogates.plant import LearnedPlant
from rare_gym.common.flat import observation_size
from rare_gym.envs.batchable import batchable_core
from rare_gym.envs.limit_state import LimitState
from rare_gym.wrapping.stand_in import learnable_wrapper

GIVE_IT_AGAIN = "The run was made with a surrogate of your own, which a file does not hold. Give it to load() again."
IS_THE_SIMULATOR = "The surrogate is the simulator itself, whose calls it is to spare. Give a cheap model of it."


def open_surrogate(given: Any, problem: Problem) -> Surrogate:
    env = problem.env
    if isinstance(given, str) and given == NOT_SAVED:
        raise ValueError(GIVE_IT_AGAIN)
    if env.uses_any([given]):
        raise ValueError(IS_THE_SIMULATOR)
    if not is_learned(given):
        return GivenModel(given, problem)
    plain = env.plain_env
    if plain is not None and isinstance(batchable_core(plain), LimitState):
        return GaussianProcess(observation_size(env.observation_space))
    return LearnedPlant(learnable_wrapper(plain if isinstance(env.simulator, PlainSimulator) else None))
