"""Tilts the control, and not only the noise that causes it. The draw that is wanted at a state s is

    t(z) = p(z)  sum over classes j of  pi_j(s, z)  c_j(s)  (r(z | s) / p(z)) ** b_j(s)

with r the usual tilt, pi the controller's model, and c a preference for each class of control. Where b is 0 the draw is
nominal within its class, which is ideal if the control is all that matters. With b of 1 and equal c, it is the tilt's.

K candidates are drawn from g, which is r with a share of the nominal, and one is kept with a chance in proportion to
t / g. Its ratio to the nominal is g / p times K times that chance. That is exact for any K, pi, c and b, with the other
candidates as part of the draw; so another proposal's draw is weighed among K - 1 fresh ones.
"""

from algorithms.proposals.controls.family import ControlsFamily, channel_to_tilt, preference_network
from algorithms.proposals.controls.fit import preference_losses

__all__ = ["ControlsFamily", "channel_to_tilt", "preference_losses", "preference_network"]
