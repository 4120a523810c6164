"""The families that a network's policy has, where they suit. They join the mixture, and are fitted, in this order."""

from algorithms.proposals.controls import ControlsFamily
from algorithms.proposals.defensive import DefensiveFamily
from algorithms.proposals.design_points import DesignPointFamily
from algorithms.proposals.initial_state import InitialStateFamily
from algorithms.proposals.interface import Family
from algorithms.proposals.modes import ModesFamily
from algorithms.proposals.onset import OnsetFamily
from algorithms.proposals.tabular import TabularFamily
from algorithms.proposals.tilt import TiltFamily
from algorithms.proposals.twist import TwistFamily

FAMILIES: tuple[type[Family], ...] = (
    InitialStateFamily,
    TiltFamily,
    ControlsFamily,
    DefensiveFamily,
    ModesFamily,
    TwistFamily,
    TabularFamily,
    OnsetFamily,
    DesignPointFamily,
)
