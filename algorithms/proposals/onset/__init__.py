"""For long missions: stay nominal until a random step, the onset, and tilt from there until the level is crossed.

A failure is a short burst that may come at any time. A tilt that acts at every step pays for all the quiet ones.
"""

from algorithms.proposals.onset.family import OnsetFamily

__all__ = ["OnsetFamily"]
