"""Herty and Ringhofer's general Metropolis step, and the parts that plug into it."""

from jmmc.mmc._acceptance import Move, barker, metropolis
from jmmc.mmc._kernel import Info, Kernel, State
from jmmc.mmc._moments import Moments
from jmmc.mmc._proposals import Gaussian, Gradient, Macro, MicroMacro, Noise, Point, Proposal

__all__ = [
    "Gaussian",
    "Gradient",
    "Info",
    "Kernel",
    "Macro",
    "MicroMacro",
    "Moments",
    "Move",
    "Noise",
    "Point",
    "Proposal",
    "State",
    "barker",
    "metropolis",
]
