"""A family."""

from algorithms.proposals.tilt.density import TiltForm

__all__ = ["TiltForm"]
