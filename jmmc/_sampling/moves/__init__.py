"""The proposals that a fit plugs into `jmmc.mmc`'s kernel, one to a file."""

from jmmc._sampling.moves.base import SpecialMove
from jmmc._sampling.moves.funnel import Funnel

# Each takes its fitted share of the micro moves, and the pCN move has the rest.
MOVES: list[type[SpecialMove]] = [Funnel]
