"""Adaptation: take a round of steps, and set their length, their kind and ζ."""

from typing import NamedTuple

import numpy as np

from jmmc._sampling import evidence
from jmmc._sampling.block import SURPRISE, Path, Tally
from jmmc._sampling.chains import Chains
from jmmc._sampling.state import History, State
from jmmc._sampling.target import Terms
from jmmc._sampling.warmup.fitting import log_evidence_guess
from jmmc._sampling.warmup.mixing import correlation, snapshot

ROUND = 8  # records between two adaptations
ACCEPTANCE, _HMC_ACCEPTANCE = 0.35, 0.55  # the random short steps raise a walk's usual aim
_LONGEST_WALK, _LONGEST_PCN = 4.0, 1.2  # a longer pCN step is only another macro move
_INDEPENDENT = 0.05  # a correlation across a round that counts as none
_ZETA = 0.1, 0.9  # each branch must be tried, to learn what it is worth
# The least, while a special move does what the macro move cannot; and under a flow, which knows
# only where the chains have been.
_SPECIAL_ZETA = 0.5
# The macro move's acceptance: below the first a gradient is tried, below the second the mixture is
# grown afresh or enlarged, and above the last it is left alone.
_FAILING, _POOR, GOOD = 0.1, 0.2, 0.4
_DECLINE = 0.8  # of the acceptance that a fresh mixture had
_UNCOVERED = 0.004  # the share of surprising points that may be a minor mode
_WORTH_A_GRADIENT = 2.25  # its gain at best, over its cost
_SCATTERING = 24  # dimensions, beyond which a stage's rough fit always misses some chains
_MOST_ENTRIES = 200  # components times dimensions, beyond which more cost more than they gain
# The power of a point's importance weight, by which it counts for more in the next κ. Fitted to the
# points as they are, κ would only ever propose where the chains have been.
EMPHASIS = 0.5


class Round(NamedTuple):
    """What a round of steps has shown."""

    tally: Tally
    thin: int
    autocorrelation: float  # from its start to its end, in the slowest direction
    is_uncovered: bool  # whether some chains, perhaps a minor mode, are where κ is far too thin
    log_evidence: tuple[float, float]  # with its standard error

    @property
    def steps_to_forget(self) -> float:
        """The integrated autocorrelation time, if the correlation decays exponentially."""
        return float(2 * ROUND * self.thin / -np.log(self.autocorrelation))


def path_through(state: State, x: np.ndarray, terms: Terms) -> Path:
    """Of positions that the host has moved chains to, of the shape (chains, records, d)."""
    log_kappa = state.geometry.log_density(x.reshape(-1, x.shape[2])).reshape(x.shape[:2])
    return Path(x, terms, terms.at(1.0) - log_kappa)


def remember(state: State, path: Path, log_evidence: float, effective: float) -> State:
    """Add a path's positions to the history. They are worth `effective` independent ones."""
    surprises = np.nan_to_num(path.log_weight - log_evidence).clip(0, SURPRISE)
    if state.tuning.zeta == 1:  # without macro moves, κ is not meant as a density
        surprises = np.zeros_like(surprises)
    columns = path.x, *path.terms, EMPHASIS * surprises
    x, base, likelihood, weights = (each.reshape(-1, *each.shape[2:]) for each in columns)
    if state.phase == "settle":
        old = state.history
        pairs = (old.x, x), (old.terms.base, base), (old.terms.likelihood, likelihood)
        x, base, likelihood = map(np.concatenate, pairs)
        weights, effective = np.append(old.emphasis, weights), effective + old.effective
    history = History(x, Terms(base, likelihood), weights, min(effective, len(x)))
    return state._replace(history=history)


def adapt(chains: Chains, state: State, thin: int) -> tuple[State, Round]:
    """Take one round of steps, remember them, and retune."""
    start, guess = snapshot(state), log_evidence_guess(state)
    state = state._replace(draws=state.draws._replace(log_evidence=guess))
    state, path, counts = chains.move(state, ROUND, thin)
    tally, autocorrelation = counts.summed(), correlation(start, snapshot(state))
    # Early in a stage the chains are still copies of each other.
    first = 1 if autocorrelation < _INDEPENDENT or state.ensemble.beta == 1 else 3
    later = Path(path.x[:, first:], path.terms.take(np.s_[:, first:]), path.log_weight[:, first:])
    lost = evidence.cut_off(later.log_weight, guess)
    moved = Round(
        tally,
        thin,
        autocorrelation,
        bool((lost[:, -1] > 0).mean() > _UNCOVERED),
        evidence.bridged(tally, guess, lost.mean(1)),
    )
    # The correlation belongs to the slowest direction, so most others are better off than this.
    each = float(np.clip(-np.log(autocorrelation), 0.5, -np.log(_INDEPENDENT)))
    state = remember(state, later, guess, len(start) * each)
    return _retuned(chains, state, moved), moved


def _retuned(chains: Chains, state: State, moved: Round) -> State:
    tuning, tally, geometry = state.tuning, moved.tally, state.geometry
    surplus = tally.walk_tries and tally.walk_accepted / tally.walk_tries - ACCEPTANCE
    longest = _LONGEST_PCN if tuning.zeta < 1 else _LONGEST_WALK
    micro = tally.micro_jump / max(tally.micro_tries, 1)
    macro = tally.macro_jump / max(tally.macro_tries, 1)
    is_spared = chains.strategy.is_costly and tally.macro_rate > GOOD
    needs_micro = (geometry.has_special_move and not is_spared) or geometry.flow.is_used
    least_zeta = _SPECIAL_ZETA if needs_micro else _ZETA[0]
    grown_rate = tuning.grown_rate or tally.macro_rate
    has_declined = tally.macro_rate < np.clip(_DECLINE * grown_rate, _POOR, GOOD)
    is_telling = state.phase == "settle" or chains.target.size <= _SCATTERING
    state = state.tuned(
        scale=float(np.clip(tuning.scale * np.exp(2 * surplus), 1e-6, longest)),
        zeta=float(np.clip(micro**2 / (micro**2 + macro**2 + 1e-300), least_zeta, _ZETA[1])),
        grown_rate=grown_rate,
        regrow=bool(has_declined or (is_telling and moved.is_uncovered)),
    )
    if tries := tally.leap_tries:
        leap = tuning.leap * np.exp(2 * (tally.leap_accepted / tries - _HMC_ACCEPTANCE))
        state = state.tuned(leap=float(leap), gradients=tally.gradients / tries)
    if tuning.micro == "gradient" and tuning.zeta < 1:  # it rests while the macro move does well
        state = state.tuned(every=ROUND if tally.macro_rate < GOOD else 0)
    return state


def with_more_components(chains: Chains, state: State, moved: Round) -> State:
    """Where the macro move does poorly with all that there is room for. It costs a compilation."""
    capacity, used = state.tuning.capacity, len(state.geometry.mixture.df)
    is_full = used == capacity == chains.slots(state.tuning)
    may_grow = capacity * chains.target.size < _MOST_ENTRIES
    is_poor = moved.tally.macro_rate < _POOR
    return state.tuned(capacity=4 * capacity) if is_poor and is_full and may_grow else state


def with_a_gradient(chains: Chains, state: State, moved: Round) -> State:
    """In many dimensions, take up the Hamiltonian move as soon as the macro move fails.

    Without it the chains soon forget their start within κ's reach, but never learn how far the
    posterior extends. At best a gradient is worth about d^(2/3) random steps.
    """
    if chains.strategy.proposal not in ("auto", "gradient") or state.tuning.micro == "gradient":
        return state
    gain = chains.target.size ** (2 / 3) / chains.target.gradient_cost_at(state.ensemble.setting)
    is_needed = moved.tally.macro_rate < _FAILING and gain > _WORTH_A_GRADIENT
    return state.tuned(micro="gradient", every=ROUND) if is_needed else state
