"""A run's state. Each part is an immutable value with one owner."""

from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling.block import Tally
from jmmc._sampling.modes.gauss_newton import Climbs
from jmmc._sampling.moves import MOVES
from jmmc._sampling.proposal import Geometry, columns, identity, mixture
from jmmc._sampling.target import Setting, Terms

_NONE = np.zeros(0)


class Ensemble(NamedTuple):
    """Where the chains are. `Chains` moves them, and `tempering` resamples them."""

    x: np.ndarray
    terms: Terms
    setting: Setting
    beta: float = 0.0

    def log_density(self) -> np.ndarray:
        return self.terms.at(self.beta)

    def take(self, rows: Any) -> "Ensemble":
        return self._replace(x=self.x[rows], terms=self.terms.take(rows))


class Search(NamedTuple):
    """Stage 1, kept by `multistart`."""

    climbs: Climbs = Climbs.none()
    prior_sd: np.ndarray = _NONE  # the unit of each coordinate
    setting: Setting = Setting()
    steps: int = 0  # that the latest batch has taken; 0 again after hops
    work: float = 0.0


class Tempering(NamedTuple):
    """One leg's way to the posterior, kept by `tempering`."""

    group_evidence: np.ndarray
    ancestors: np.ndarray  # each chain's, when the chains were last independent
    fewest_ancestors: float = np.inf
    stage: int = 0
    work_left: float = 0.0
    # A low estimate of the last stage's log evidence by bridge sampling. Unlike the groups', it
    # counts mass that the chains came upon late.
    direct_evidence: float = -np.inf
    reference: mixture.Mixture = mixture.none()  # where a bridge starts; empty for the prior

    @property
    def is_bridge(self) -> bool:
        return len(self.reference.df) > 0


class History(NamedTuple):
    """Recent positions, to which `fitting` fits κ."""

    x: np.ndarray
    terms: Terms
    emphasis: np.ndarray  # the log of each point's weight in that fit
    effective: float  # how many independent points they are worth

    @classmethod
    def of(cls, ensemble: Ensemble, effective: float) -> "History":
        return cls(ensemble.x, ensemble.terms, np.zeros(len(ensemble.x)), effective)

    def take(self, rows: Any) -> "History":
        return History(self.x[rows], self.terms.take(rows), self.emphasis[rows], self.effective)


class Legs(NamedTuple):
    """What the finished legs have found, kept by `legs`."""

    # Of the leg that holds the most mass, while a further bridge runs.
    ensemble: Ensemble = Ensemble(_NONE, Terms(_NONE, _NONE), Setting())
    tempering: Tempering = Tempering(_NONE, _NONE)
    history: History = History(_NONE, Terms(_NONE, _NONE), _NONE, 0.0)
    witness_beta: float = 0.0  # at which the leg from the prior ended
    witness_evidence: float = -np.inf  # its logarithm, if that leg was whole and sound
    bridges: int = 0
    stages: int = 0  # of all legs


class Landmarks(NamedTuple):
    """Points of the lighter legs, and of scouts. Every later κ covers them too."""

    x: np.ndarray = np.zeros((0, 0))
    log_density: np.ndarray = _NONE

    def joined(self, other: "Landmarks") -> "Landmarks":
        if not (self.x.size and other.x.size):
            return self if self.x.size else other
        return Landmarks(*map(np.concatenate, zip(self, other, strict=True)))


class Settling(NamedTuple):
    """The rounds of tuning at the posterior since the kernel was last frozen, by `settling`."""

    rounds: int = 0
    work: float = 0.0  # with that of earlier tuning
    best_rate: float = 0.0  # of the macro move
    wants_flow: bool = False
    log_evidence: np.ndarray = _NONE  # of the region that the chains were in, for each round
    evidence_error: np.ndarray = _NONE
    snapshots: np.ndarray = _NONE  # of the chains, through the later half of the rounds
    was_still: bool = False
    has_chosen_solver: bool = False


class Tuning(NamedTuple):
    """The kernel's settings, kept by `tuning`."""

    scale: Any  # of the micro step: one number, or one for each chain
    capacity: int  # of the mixture
    micro: str = "gaussian"  # or "gradient", once the compiled block has that move too
    zeta: float = 0.5
    thin: int = 1
    regrow: bool = True  # whether the next mixture is built afresh
    grown_rate: float = 0.0  # the macro move's acceptance just after it last was
    every: int = 0  # so many steps, one is the Hamiltonian move's; 0 for never
    leap: float = 1.5  # the scale of its leapfrog steps
    gradients: float = 8.0  # that it has lately taken


class Draws(NamedTuple):
    """What has been kept since the kernel was last frozen, by `drawing`."""

    kept: int = 0
    next_check: int = 0
    restarts: int = 0
    log_evidence: float = 0.0  # a guess; importance weights are relative to it
    warmup_solves: int = 0
    tally: Tally = Tally(*[0.0] * len(Tally._fields))
    cut_off: np.ndarray = np.zeros(1)  # for each chain, its draws' sum of `evidence.cut_off`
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
    phase: str = "witness"  # the next unit of work; `warmup.stages` has the order
    search: Search = Search()
    legs: Legs = Legs()
    landmarks: Landmarks = Landmarks()
    settling: Settling = Settling()

    def log_weights(self) -> np.ndarray:
        """The log ratio of the target to κ, at each chain."""
        return self.ensemble.log_density() - self.geometry.log_density(self.ensemble.x)

    def tuned(self, **changes: Any) -> "State":
        return self._replace(tuning=self.tuning._replace(**changes))

    def settled(self, **changes: Any) -> "State":
        return self._replace(settling=self.settling._replace(**changes))


def plain_geometry(x: np.ndarray) -> Geometry:
    """One round component on the points, with no map and no special move."""
    d = x.shape[1]
    moves = tuple(kind.idle(d) for kind in MOVES)
    return Geometry(identity(d), mixture.plain(x), columns.robust_sd(x), moves)


def first_tuning(d: int) -> Tuning:
    """Near the optimal scale of a random walk on a Gaussian."""
    return Tuning(float(2.2 / d**0.5), capacity=8 if d <= 24 else 4)


def first_state(ensemble: Ensemble, tempering: Tempering, effective: float) -> State:
    x, history = ensemble.x, History.of(ensemble, effective)
    return State(ensemble, tempering, history, plain_geometry(x), first_tuning(x.shape[1]))
