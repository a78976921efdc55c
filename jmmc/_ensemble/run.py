"""A run's plan and its whole state. The state is plain data, so a checkpoint can hold it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jmmc._ensemble.bend import Bend
from jmmc._ensemble.block import Tally
from jmmc._ensemble.mixture import Mixture
from jmmc._ensemble.stretch import Funnel
from jmmc._ensemble.target import Setting, Terms

# In the units of `jmmc._jax.tracing.cost`; one core does a few billion a second.
WORK_CAP = 1e12
CHEAP_WORK = 3e10


@dataclass(frozen=True)
class Plan:
    seed: int
    chains: int
    population: int  # warm-up needs many chains, even if few are asked for
    draws: int | None
    proposal: str
    work_cap: float


@dataclass
class Run:
    x: np.ndarray
    terms: Terms
    setting: Setting
    group_evidence: np.ndarray
    family: np.ndarray  # each chain's ancestor when the chains were last independent
    history: np.ndarray  # recent positions, from which the mixture is fitted
    history_terms: Terms
    mixture: Mixture
    spread: np.ndarray
    funnel: Funnel
    bend: Bend  # the mixture and the spread are in its straightened coordinates
    phase: str = "temper"  # then "scout", "settle", "sample" and "done"
    beta: float = 0.0
    scale: float = 1.0
    zeta: float = 0.5
    level: float = 0.0  # near the log evidence; importance weights are relative to it
    thin: int = 1
    micro: str = "gaussian"
    capacity: int = 8
    effective: float = 1.0  # how many independent points the history is worth
    regrow: bool = True  # whether the next mixture is built afresh
    grown_rate: float = 0.0  # the macro move's acceptance just after it last was
    care: int = 1  # raised when a warm-up is done again
    is_update: bool = False
    tried_gradient: bool = False
    fewest_families: float = np.inf
    stage: int = 0
    turn: int = 0  # counts units of work, and seeds the host's generator
    step: int = 0
    work: float = 0.0
    solves: int = 0
    warmup_solves: int = 0
    restarts: int = 0
    kept: int = 0
    next_check: int = 0
    tally: Tally = field(default_factory=lambda: Tally(*[0.0] * len(Tally._fields)))
    # The draws so far, in blocks: parameters, then the log density. A checkpoint stores them apart.
    blocks: list[Any] = field(default_factory=list)
    store: Any = None  # the array of which the blocks are parts; None until it is needed

    def log_mixture(self, x: np.ndarray) -> np.ndarray:
        logs = []
        for part in np.array_split(x, 1 + len(x) // 2048):  # each stays in the processor's cache
            part = np.asfortranarray(part)
            y = self.bend.straightened(part)
            logs.append(self.mixture.log_density(y) + self.bend.log_slope(part, y))
        return np.concatenate(logs)
