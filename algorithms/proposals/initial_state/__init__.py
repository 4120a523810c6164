"""What is settled once, as an episode begins: its start, and any values that it holds while others keep changing.

Each has a small network of the first observation, which all the learned components share.
"""

from algorithms.proposals.initial_state.family import ConstantInitialStateFamily, InitialStateFamily
from algorithms.proposals.initial_state.states import InitialStates

__all__ = ["ConstantInitialStateFamily", "InitialStateFamily", "InitialStates"]
