"""Where the disturbances are choices and the states recur, as on a grid: a table of what followed each choice.

Dynamic programming on it joins steps of different episodes, and so finds routes that no episode has taken whole.
"""

from algorithms.proposals.tabular.family import TabularFamily

__all__ = ["TabularFamily"]
