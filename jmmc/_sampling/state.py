"""A run's plan and its state. Each part of the state is an immutable value with one owner."""

from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling.block import Tally
from jmmc._sampling.moves import MOVES
from jmmc._sampling.proposal import Geometry, columns, identity, mixture
from jmmc._sampling.target import Setting, Terms

WORK_CAP = (
    1e12  # in the units of `jmmc._compile.tracing.cost`; one core does a few billion a second
)


class Plan(NamedTuple):
    seed: int
    chains: int
    population: int  # warm-up needs many chains, even if few are asked for
    draws: int | None
    proposal: str
    work_cap: float


class Ensemble(NamedTuple):
    """Where the chains are. `Chains` moves them, and `tempering` resamples them."""

    x: np.ndarray
    terms: Terms
    setting: Setting
    beta: float = 0.0

    def log_density(self) -> np.ndarray:
        return self.terms.at(self.beta)


class Tempering(NamedTuple):
    """The record of the way from the prior, kept by `tempering`."""

    group_evidence: np.ndarray
    ancestors: np.ndarray  # each chain's, when the chains were last independent
    fewest_ancestors: float = np.inf
    stage: int = 0
    is_retry: bool = False


class History(NamedTuple):
    """Recent positions, to which `fitting` fits the geometry."""

    x: np.ndarray
    terms: Terms
    effective: float  # how many independent points they are worth


class Outposts(NamedTuple):
    """Points in places where few chains are, or none, kept by `survey`."""

    x: np.ndarray = np.zeros((0, 0))
    height: np.ndarray = np.zeros(0)  # the log density


class Exploration(NamedTuple):
    """The record of a flow's training, kept by `exploring`."""

    log_evidence: np.ndarray = np.zeros(0)  # of what the flow covered, in each round
    work: float = 0.0
    fewest_rounds: int = 0


class Tuning(NamedTuple):
    """The kernel's settings, kept by `tuning`."""

    scale: Any  # of the micro step: one number, or one for each chain
    capacity: int  # of the mixture
    micro: str = "gaussian"  # or "gradient", once the compiled block has that move too
    zeta: float = 0.5
    thin: int = 1
    regrow: bool = True  # whether the next mixture is built afresh
    grown_rate: float = 0.0  # the macro move's acceptance just after it last was
    tried_gradient: bool = False
    every: int = 0  # so many steps, one is the gradient move's; 0 for never
    leap: float = 1.5  # the scale of its leaps
    gradients: float = 8.0  # that it has lately taken


class Draws(NamedTuple):
    """What has been kept since the kernel was last frozen, by `driver`."""

    kept: int = 0
    next_check: int = 0
    restarts: int = 0
    log_evidence: float = 0.0  # a guess; importance weights are relative to it
    warmup_solves: int = 0
    tally: Tally = Tally(*[0.0] * len(Tally._fields))
    blocks: Any = ()  # of (chains, draws, parameters + 1); the last is the log density
    store: Any = None  # the array of which the blocks are parts; None until it is needed


class Counters(NamedTuple):
    """Counted by `Chains`. Random numbers depend only on these and the seed."""

    turn: int = 0
    step: int = 0
    work: float = 0.0
    solves: int = 0


class State(NamedTuple):
    ensemble: Ensemble
    tempering: Tempering
    history: History
    geometry: Any  # a `Geometry`, or a population's
    tuning: Tuning
    draws: Draws = Draws()
    counters: Counters = Counters()  # as they stood after the last unit of work
    phase: str = "temper"  # then "search", "settle", perhaps "explore", "sample" and "done"
    outposts: Outposts = Outposts()
    exploration: Exploration = Exploration()

    def tuned(self, **changes: Any) -> "State":
        return self._replace(tuning=self.tuning._replace(**changes))


def plain_geometry(x: np.ndarray) -> Geometry:
    """One round component on the points, with no map and no special move."""
    d = x.shape[1]
    moves = tuple(kind.idle(d) for kind in MOVES)
    return Geometry(identity(d), mixture.plain(x), columns.robust_sd(x), moves)


def first_tuning(d: int) -> Tuning:
    """Near the optimal scale of a random walk on a Gaussian."""
    return Tuning(float(2.2 / d**0.5), capacity=8 if d <= 24 else 4)


def first_state(ensemble: Ensemble, tempering: Tempering, effective: float) -> State:
    x, history = ensemble.x, History(ensemble.x, ensemble.terms, effective)
    return State(ensemble, tempering, history, plain_geometry(x), first_tuning(x.shape[1]))
