"""One component for each way to fail, among many normals. An episode follows one from start to end.

A component shifts the normals along its mode's direction. How far is said by one small network that all share, from
how far the state has gone that way; so a failure in any mode teaches them all. Across its direction the normals keep
a mean of zero, and have one deviation each.
"""

from algorithms.proposals.modes.family import ModesFamily

__all__ = ["ModesFamily"]
