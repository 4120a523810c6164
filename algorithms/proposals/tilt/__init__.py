"""The method's own proposals: a network's outputs bend the nominal. Outputs of zero leave it as it is.

Choices: the outputs are added to the nominal's log-probabilities.
Normals: along `rank` orthonormal directions they follow a Gaussian mixture; across them they stay standard.
With `edges`, each component can be cut off as well. A share of its draws then comes from its *wide twin*, the plain
Gaussian, which keeps the weights safe.
"""

from algorithms.proposals.tilt.density import Tilt
from algorithms.proposals.tilt.drawing import FrozenTilt
from algorithms.proposals.tilt.family import TiltFamily, tilt_samplers
from algorithms.proposals.tilt.form import LOG_EXCESS_RANGE, TiltForm
from algorithms.proposals.tilt.proposal import Proposal, TiltSampler, constant_proposal, spread_components
from algorithms.proposals.tilt.restarts import restart_component

__all__ = [
    "LOG_EXCESS_RANGE",
    "FrozenTilt",
    "Proposal",
    "Tilt",
    "TiltFamily",
    "TiltForm",
    "TiltSampler",
    "constant_proposal",
    "restart_component",
    "spread_components",
    "tilt_samplers",
]
