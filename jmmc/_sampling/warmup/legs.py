"""Stage 3: bridge to the peaks that no leg has accounted for, and go on with the heaviest leg.

Climbs miss broad modes and funnels, and tempering from the prior misses narrow modes.
So each is a check on the other, and the points of the lighter legs stay as landmarks for κ.
"""

import numpy as np

from jmmc._sampling.block import SURPRISE
from jmmc._sampling.chains import Chains
from jmmc._sampling.modes import laplace, marginal
from jmmc._sampling.modes.gauss_newton import Climbs
from jmmc._sampling.proposal.mixture import NEGLIGIBLE
from jmmc._sampling.state import Ensemble, History, Landmarks, Legs, State, Tempering
from jmmc._sampling.target import Setting
from jmmc._sampling.warmup import fitting, tempering

_MOST_BRIDGES = 3
_LATER = 0.04  # of the first bridge's budget, for each later one
_HANDICAP = 2.0  # in log evidence, of a leg whose groups did not keep up or agree
_SEEN = 3.0  # in log evidence; a witness that falls shorter has not seen the posterior's mass
_SOLVER_ERROR = 0.5  # in log density
_SPARSE, _SOLVED = 8, 0.9  # one landmark in so many is solved again, and this share must agree
_LANDMARKS = 1024  # from each leg
_DRAWS = 256, 4096  # in a round of importance sampling


def ended(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """Mark the peaks that a leg at the posterior covers, and keep it if it is the heaviest."""
    record, legs, climbs = state.tempering, state.legs, state.search.climbs
    if record.is_bridge or not tempering.is_doubtful(record):
        # A peak in a thin arm of the ridge that a bridge has reached is no separate mode.
        is_missed = is_surprising(state, climbs, chains.target.size if record.is_bridge else 0)
        climbs = climbs._replace(is_covered=climbs.is_covered | ~is_missed)
    new = legs._replace(ensemble=state.ensemble, tempering=record, history=state.history)
    heavier, lighter = (new, legs) if _log_mass(record) > _log_mass(legs.tempering) else (legs, new)
    landmarks = state.landmarks
    if _log_mass(lighter.tempering) > _log_mass(heavier.tempering) - NEGLIGIBLE:
        landmarks = _with_points(landmarks, lighter.history, rng)
    search = state.search._replace(climbs=climbs)
    return state._replace(legs=heavier, landmarks=landmarks, search=search)


def is_surprising(state: State, climbs: Climbs, margin: float = 0) -> np.ndarray:
    """For each peak, whether it stands far higher than κ accounts for."""
    if not len(climbs.x):
        return np.zeros(0, bool)
    log_weights = climbs.log_density - state.geometry.log_density(climbs.x)
    return log_weights > fitting.log_evidence_guess(state) + SURPRISE + margin


def missed_peaks(state: State) -> np.ndarray:
    """The rows of the climbs whose peaks may hold mass that no leg has covered."""
    climbs = state.search.climbs
    largest = climbs.log_mass.max(initial=_log_mass(state.legs.tempering))
    rows = np.flatnonzero(~climbs.is_covered & (climbs.log_mass > largest - NEGLIGIBLE))
    return rows if state.legs.bridges < _MOST_BRIDGES else rows[:0]


def approximation(
    chains: Chains, state: State, peaks: Climbs, rng: np.random.Generator, is_tight: bool
) -> laplace.Approximation:
    """Stage 2, in about one unit of work. A second, tight try gets less."""
    search = state.search
    n = int(np.clip(chains.strategy.unit / 4 / search.setting.cost, *_DRAWS))
    n = max(
        _DRAWS[0] if is_tight or chains.deadline.is_overdue else n, chains.strategy.bridge_chains
    )
    look = chains.look(state, search.setting)
    if chains.target.hierarchies and chains.target.has_residuals and not is_tight:
        peaks = marginal.at_the_mass(look, peaks, search.prior_sd, chains.target.hierarchies)
    return laplace.approximate(look, peaks, search.prior_sd, n, rng, is_tight)


def with_a_bridge(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """Start a leg at the missed peaks. Later bridges, for what the first has lost, are hurried."""
    strategy, search, rows = chains.strategy, state.search, missed_peaks(state)
    peaks, is_covered = search.climbs.take(rows), search.climbs.is_covered.copy()
    if state.legs.bridges:  # or the same bridge might be built again
        is_covered[rows[peaks.log_mass.argmax()]] = True
    if chains.target.has_residuals:
        heaviest = peaks.x[np.argsort(-peaks.log_mass)[: strategy.bridge_chains]]
        setting = chains.target.for_climbing(heaviest, state.ensemble.setting)
        search = search._replace(setting=setting)
    is_later = state.legs.bridges > 0
    found = approximation(chains, state._replace(search=search), peaks, rng, is_tight=is_later)
    search = search._replace(climbs=search.climbs._replace(is_covered=is_covered))
    legs = state.legs._replace(bridges=state.legs.bridges + 1)
    if not found.effective_size:
        return state._replace(search=search, legs=legs)
    budget = strategy.bridges * (_LATER if is_later else 1)
    new = tempering.from_a_mixture(found, strategy.bridge_chains, budget, rng)
    new = new.tuned(capacity=state.tuning.capacity, micro=state.tuning.micro)
    # Without a stage the chains are at the posterior as they stand, so all must keep their density.
    has_arrived = new.ensemble.beta == 1
    known = (
        (new.ensemble.x, new.ensemble.log_density())
        if has_arrived
        else (peaks.x, peaks.log_density)
    )
    new = tempering.evaluated(chains, new, _solver_at(chains, state, *known) or search.setting)
    return new._replace(search=search, legs=legs, landmarks=state.landmarks)


def _solver_at(chains: Chains, state: State, x: np.ndarray, levels: np.ndarray) -> Setting | None:
    """The last leg's fixed step, if it is accurate at these points. That spares a compilation."""
    setting = state.ensemble.setting
    if setting.kind != "fixed":
        return None
    return setting if _solves(chains, state, setting, x, levels).all() else None


def suits_the_landmarks(chains: Chains, state: State, setting: Setting) -> bool:
    """A fixed step that was chosen for the chains may fail in a mode where none of them is."""
    x, levels = (part[::_SPARSE] for part in state.landmarks)
    if setting.kind != "fixed" or not x.size:
        return True
    return bool(_solves(chains, state, setting, x, levels).mean() > _SOLVED)


def _solves(
    chains: Chains, state: State, setting: Setting, x: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    return np.abs(chains.evaluator(state.tuning)(setting, x).at(1.0) - levels) < _SOLVER_ERROR


def is_unwitnessed(state: State, log_evidence: float) -> bool:
    """Whether the chains came over a bridge, to a mass that the witness has not seen."""
    return state.tempering.is_bridge and state.legs.witness_evidence < log_evidence - _SEEN


def has_a_leg(state: State) -> bool:
    return len(state.legs.ensemble.x) > 0


def with_the_heaviest(chains: Chains, state: State) -> State:
    """Continue the heaviest leg. Its chains are copied, within their groups, until they suffice."""
    legs, blank = state.legs, Legs()
    rows = np.arange(chains.strategy.population) % len(legs.ensemble.x)
    ensemble: Ensemble = legs.ensemble.take(rows)
    rest = legs._replace(ensemble=blank.ensemble, tempering=blank.tempering, history=blank.history)
    state = state._replace(ensemble=ensemble, tempering=legs.tempering, history=legs.history)
    return state._replace(legs=rest, phase="settle").tuned(regrow=True)


def _log_mass(record: Tempering) -> float:
    """A cautious estimate, which one lucky group cannot raise."""
    if not len(record.group_evidence):
        return -np.inf
    doubt = _HANDICAP + tempering.evidence_error(record) if tempering.is_doubtful(record) else 0
    # The verdict refuses a witness that is in doubt, so a bridge to the same mass must win.
    direct = record.direct_evidence - (_HANDICAP if doubt and not record.is_bridge else 0)
    return max(float(record.group_evidence.mean() - doubt), direct)


def _with_points(landmarks: Landmarks, history: History, rng: np.random.Generator) -> Landmarks:
    some = history.take(rng.permutation(len(history.x))[:_LANDMARKS])
    return landmarks.joined(Landmarks(some.x, some.terms.at(1.0)))
