"""Where the states recur, as on a grid: a table of what followed each move.

Dynamic programming on it joins steps of different episodes, and so finds routes that no episode has taken whole.
"""

from algorithms.proposals.tabular.family import TabularFamily

__all__ = ["TabularFamily"]
