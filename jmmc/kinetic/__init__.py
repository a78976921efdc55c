"""The paper's kinetic limits of a kernel, and the particles that they describe.

See docs/kinetic.md.
"""

from jmmc.kinetic._equations import boltzmann, fokker_planck, micro_macro
from jmmc.kinetic._evolution import Evolution
from jmmc.kinetic._grid import Grid
from jmmc.kinetic._particles import particles

__all__ = ["Evolution", "Grid", "boltzmann", "fokker_planck", "micro_macro", "particles"]
