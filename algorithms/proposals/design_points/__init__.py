"""Shifts of the nominal to the ways to fail that a defensive episode has shown, where a start has many draws.

A score may give no hint of a failure that lies in a corner of the starts. A wide start finds it, but its idle draws are
then far out too, and its weight is too small to be noticed. So each such find is pared down to what it needs.
"""

from algorithms.proposals.design_points.family import ESSENTIAL, DesignPointFamily
from algorithms.proposals.design_points.point import Point

__all__ = ["ESSENTIAL", "DesignPointFamily", "Point"]
