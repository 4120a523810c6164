"""Fixed, wide proposals that keep looking where the learned ones do not.

A failure mode that the score hides at low levels is never reached by climbing. If a defensive component meets it, that
episode shows in both the training and the standard error.
"""

from algorithms.proposals.defensive.family import DefensiveFamily
from algorithms.proposals.defensive.samplers import BURST_SCALE

__all__ = ["BURST_SCALE", "DefensiveFamily"]
