"""Adaptation: take a round of steps, and set their length, their kind and ζ."""

import numpy as np

from jmmc._sampling.block import Path, Tally
from jmmc._sampling.chains import Chains
from jmmc._sampling.state import History, State, first_tuning
from jmmc._sampling.target import Terms
from jmmc._sampling.warmup.fitting import is_uncovered, log_evidence_guess
from jmmc._sampling.warmup.mixing import correlation, snapshot

ROUND = 8  # records between two adaptations
ACCEPTANCE, _LEAPS_ACCEPTANCE = 0.35, 0.55  # the random short steps raise a walk's usual aim
_LONGEST, _LONGEST_PULLED = 4.0, 1.2  # micro steps; a longer pulled one is only another macro move
_INDEPENDENT = 0.05  # a correlation across a round that counts as none
_ZETA = 0.1, 0.9  # each branch must be tried, to learn what it is worth
# The least, while a special move does what the macro move cannot; and under a flow, which knows
# only where the chains have been.
_SPECIAL_ZETA = 0.5
# The macro move's acceptance: below the first a gradient is tried, below the second the mixture is
# grown afresh, below the third it gets more components, and above the last it is left alone.
_FAILING, _POOR, _LOW, _GOOD = 0.05, 0.15, 0.2, 0.4
_EVERY = 8  # steps, of which one is the gradient move's: one in each round
_RACERS = 256
_SLOW, _MARGIN = 8, 2.0  # a thinning, and a gain at best, for which it is worth compiling
_DECLINE = 0.8  # of the acceptance that a fresh mixture had
_SCATTERING = 24  # dimensions, beyond which a stage's rough fit always misses some chains
_MOST_ENTRIES = 200  # components times dimensions, beyond which more cost more than they gain


def remember(state: State, path: Path, memory: float, adds_up: bool = False) -> State:
    """Keep a block's later positions. `memory` is its first and last positions' correlation.

    If it `adds_up`, the earlier positions that stay count as independent ones too.
    """
    first = 1 if memory < _INDEPENDENT or state.ensemble.beta == 1 else 3
    new = [x[:, first:].reshape(-1, *x.shape[2:]) for x in (path.x, *path.terms)]
    if is_settling := state.phase in ("settle", "explore"):
        # A mixture fitted to the chains helps them leave a remote place more than return to it.
        # Round after round that would wear a ridge's ends away, so some of every round stays.
        n, old = len(new[0]), (state.history.x, *state.history.terms)
        step = 1 if state.geometry.flow.is_used else 4  # a flow learns from every point
        new = [np.concatenate([a[:-n], a[-n::step], b]) for a, b in zip(old, new, strict=True)]
    # The correlation belongs to the slowest direction, so most others are better off than this.
    each = float(np.clip(-np.log(max(memory, _INDEPENDENT)), 0.5, 3))
    effective = len(path.x) * each + (adds_up and is_settling) * state.history.effective
    return state._replace(history=History(new[0], Terms(*new[1:]), min(effective, len(new[0]))))


def adapt(chains: Chains, state: State, thin: int) -> tuple[State, Tally, float]:
    """Take one round of steps and retune. Also returns its tally, and the correlation across it."""
    start, tuning = snapshot(state), state.tuning
    if state.geometry.flow.is_used:  # its micro moves go by that
        state = state._replace(draws=state.draws._replace(log_evidence=log_evidence_guess(state)))
    state, path, tally = chains.move(state, ROUND, thin)
    tally, memory = tally.summed(), correlation(start, snapshot(state))
    surplus = tally.walk_tries and tally.walk_accepted / tally.walk_tries - ACCEPTANCE
    micro = tally.micro_jump / max(tally.micro_tries, 1)
    macro = tally.macro_jump / max(tally.macro_tries, 1)
    is_spared = chains.is_costly and tally.macro_rate > _GOOD
    is_special = (state.geometry.has_special_move and not is_spared) or state.geometry.flow.is_used
    least = _SPECIAL_ZETA if is_special else _ZETA[0]
    longest = _LONGEST_PULLED if tuning.zeta < 1 else _LONGEST
    grown_rate = tuning.grown_rate or tally.macro_rate
    has_declined = tally.macro_rate < max(_POOR, min(_GOOD, _DECLINE * grown_rate))
    is_telling = state.phase != "temper" or chains.target.size <= _SCATTERING
    adds_up = tally.macro_rate < _GOOD or chains.is_costly
    state = remember(state, path, memory, adds_up).tuned(
        scale=float(np.clip(tuning.scale * np.exp(2 * surplus), 1e-6, longest)),
        zeta=float(np.clip(micro**2 / (micro**2 + macro**2 + 1e-300), least, _ZETA[1])),
        grown_rate=grown_rate,
        regrow=has_declined or (is_telling and is_uncovered(state)),
    )
    if tries := tally.leap_tries:
        leap = tuning.leap * np.exp(2 * (tally.leap_accepted / tries - _LEAPS_ACCEPTANCE))
        state = state.tuned(leap=float(leap), gradients=tally.gradients / tries)
    if tuning.micro == "gradient" and tuning.zeta < 1:  # it rests while the macro move does well
        state = state.tuned(every=_EVERY * (tally.macro_rate < _LOW))
    return state, tally, memory


def strengthen(chains: Chains, state: State, tally: Tally, memory: float, thin: int) -> State:
    """Where the macro move fails, try more components, or a gradient. Each costs a compilation.

    The last three arguments are of the last round.
    """
    d, rate, used = chains.target.size, tally.macro_rate, len(state.geometry.mixture.df)
    capacity, usual = state.tuning.capacity, first_tuning(d).capacity
    if (
        rate < _LOW
        and used == capacity == chains.slots(state.tuning)
        and capacity * d < _MOST_ENTRIES
    ):
        state = state.tuned(capacity=4 * capacity)
    if rate > _GOOD and used <= usual // 2:
        state = state.tuned(capacity=usual)  # the intricate shape was that of an earlier stage
    may_try = chains.plan.proposal in ("auto", "gradient") and not state.tuning.tried_gradient
    # At best a gradient is worth about d^(2/3) random steps.
    may_pay = d ** (2 / 3) > _MARGIN * chains.target.gradient_cost_at(state.ensemble.setting)
    if may_try and may_pay and rate < _FAILING and thin >= _SLOW:
        return _race(chains, state, -np.log(memory) / thin / chains.step_cost(state))
    return state


def _race(chains: Chains, state: State, to_beat: float) -> State:
    """Keep the gradient move if some of the chains forget more with it, for the same work."""
    x, terms, *_ = state.ensemble
    few = state.ensemble._replace(x=x[:_RACERS], terms=terms.take(slice(_RACERS)))
    party = state._replace(ensemble=few).tuned(micro="gradient")
    for thin in (1, 1, 1, 3):
        party, _, memory = adapt(chains, party.tuned(every=_EVERY), thin)
    tuned = party.tuning.leap, party.tuning.gradients
    new = state.tuned(micro="gradient", every=_EVERY, leap=tuned[0], gradients=tuned[1])
    is_better = -np.log(memory) / thin / chains.step_cost(new) > to_beat
    return (new if is_better else state).tuned(tried_gradient=True)
