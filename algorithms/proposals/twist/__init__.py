"""Where a step answers its draws in jumps, as through a dead zone: prefer draws by the state that they would lead to.

A shift of the normals also moves those draws that change nothing, and pays for them in variance. A learned model of
one step tells them apart.
"""

from algorithms.proposals.twist.family import TwistFamily

__all__ = ["TwistFamily"]
