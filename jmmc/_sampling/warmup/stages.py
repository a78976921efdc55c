"""The order of the warm-up. Each function does one unit of work, and names the phase of the next.

find ─▶ witness ─▶ find again ─▶ approximate ⇄ bridge ─▶ settle ⇄ find more
"""

import numpy as np

from jmmc._sampling.chains import Chains
from jmmc._sampling.modes import multistart, random_search, surface
from jmmc._sampling.state import Settling, State, first_tuning
from jmmc._sampling.warmup import legs, settling, tempering
from jmmc._sampling.warmup.fitting import log_evidence_guess, refit
from jmmc._sampling.weights import GROUPS

_SMALL_UPDATE = 2  # stages; so small a change cannot raise a mode from nothing


def advance(chains: Chains, state: State | None, rng: np.random.Generator) -> State:
    if state is None:
        state = tempering.from_the_prior(chains, first_tuning(chains.target.size), rng)
        climbs_first = chains.target.has_residuals and not chains.target.is_update
        return state._replace(phase="find" if climbs_first else "witness")
    return _STAGES[state.phase](chains, state, rng)


def _find(chains: Chains, state: State, rng: np.random.Generator) -> State:
    state = multistart.advance(chains, state, rng, chains.strategy.climbs)
    if not multistart.is_over(state.search, chains.strategy.climbs):
        return state
    has_witness_ended = state.tempering.stage > 0
    return state._replace(phase="compare" if has_witness_ended else "witness")


def _witness(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """Temper from the prior, to the posterior or for as long as the leg's share of work lasts."""
    target, state = chains.target, tempering.temper(chains, state, rng)
    record, beta, climbs = state.tempering, state.ensemble.beta, state.search.climbs
    has_peaks = np.isfinite(climbs.log_mass).any()
    if beta < 1 and not (tempering.is_spent(record) and has_peaks):
        return state
    is_sound = beta == 1 and not tempering.is_doubtful(record)
    evidence = tempering.log_evidence(record) if is_sound else -np.inf
    found = state.legs._replace(witness_beta=beta, witness_evidence=evidence, stages=record.stage)
    state = state._replace(legs=found, phase="compare")
    if target.is_update and record.stage <= _SMALL_UPDATE:
        return state._replace(phase="settle")
    if target.has_residuals and not len(climbs.x):
        return state._replace(phase="find")
    if target.has_residuals and not is_sound:  # climb the rest of the way, from each group
        search = multistart.with_starts(state.search, state.ensemble.x[:GROUPS])
        return state._replace(search=search, phase="find")
    return state


def _compare(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """See which peaks the witness has accounted for. Random climbs may add some."""
    if state.ensemble.beta == 1:
        state = refit(chains, state, rng)
        if not chains.target.has_residuals or random_search.is_cheap(chains, state):
            state = _with_random_climbs(chains, state, rng)
        state = legs.ended(chains, state, rng)
    return _approximate(chains, state._replace(phase="approximate"), rng)


def _with_random_climbs(chains: Chains, state: State, rng: np.random.Generator) -> State:
    found, search = random_search.climbed(chains, state, rng), state.search
    # These climbers also wander into the tails, where a stage's rough κ is thin.
    found = found.take(legs.is_surprising(state, found, chains.target.size / 2))
    if not len(found.x):
        return state
    if not len(search.climbs.x):
        search = search._replace(
            prior_sd=surface.prior_sd(chains, rng), setting=state.ensemble.setting
        )
    return state._replace(search=search._replace(climbs=search.climbs.joined(found)))


def _approximate(chains: Chains, state: State, rng: np.random.Generator) -> State:
    if len(legs.missed_peaks(state)):
        return legs.with_a_bridge(chains, state, rng)
    if legs.has_a_leg(state):
        return legs.with_the_heaviest(chains, state)
    # No bridge could start, so the witness must go all the way after all.
    climbs = state.search.climbs
    search = state.search._replace(climbs=climbs.take(slice(0)), work=0.0)
    record = state.tempering._replace(work_left=chains.strategy.work_cap / 2)
    return state._replace(search=search, tempering=record, phase="witness")


def _bridge(chains: Chains, state: State, rng: np.random.Generator) -> State:
    if state.ensemble.beta < 1:
        return tempering.temper(chains, state, rng)
    state = tempering.off_the_bridge(chains, state)
    found = state.legs._replace(stages=state.legs.stages + state.tempering.stage)
    state = state._replace(legs=found, phase="approximate")
    return legs.ended(chains, refit(chains, state, rng), rng)


def _settle(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """One round at the posterior. The search may be finished before a flow, or before sampling."""
    new = settling.settle(chains, state, rng)
    if new.phase == "sample" and _is_unconfirmed(chains, state) and _may_climb_on(chains, state):
        # The verdict may refuse these draws. The round that froze the kernel is done again later.
        return state._replace(phase="find more")
    # A flow is costly, and only creeps towards a higher peak.
    turns_to_a_flow = new.settling.wants_flow and not state.settling.wants_flow
    has_climbed = chains.target.has_residuals and len(new.search.climbs.x) > 0
    if turns_to_a_flow and has_climbed and _may_climb_on(chains, new):
        return new._replace(phase="find more")
    return new


def _is_unconfirmed(chains: Chains, state: State) -> bool:
    """Whether the chains are in a mode for which neither the witness nor the climbs vouch.

    A hint does not count here. The verdict takes its word, but a better mode is still looked for.
    """
    climbs = state.search.climbs
    level = multistart.level_to_reach(climbs, state.ensemble.log_density())
    if not chains.target.has_residuals or multistart.is_confirmed(climbs, level):
        return False
    return legs.is_unwitnessed(state, log_evidence_guess(state))


def _climbing_budget(chains: Chains, state: State) -> float:
    """A flow takes long, so it is worth being surer of the mode first."""
    is_in_doubt = state.settling.wants_flow and not multistart.is_agreed(state.search.climbs)
    is_in_doubt = is_in_doubt or _is_unconfirmed(chains, state)
    return chains.strategy.patience if is_in_doubt else chains.strategy.climbs


def _may_climb_on(chains: Chains, state: State) -> bool:
    return not multistart.is_spent(state.search, _climbing_budget(chains, state))


def _find_more(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """Spend what is left of the climbs' budget. A new highest peak gets a bridge of its own."""
    climbs = state.search.climbs
    if climbs.is_active.any() or _may_climb_on(chains, state):
        return multistart.advance(chains, state, rng, _climbing_budget(chains, state))
    if not multistart.has_a_new_top(climbs):
        return state._replace(phase="settle")
    state = legs.ended(chains, state._replace(legs=state.legs._replace(bridges=0)), rng)
    return state._replace(phase="approximate", settling=Settling(work=state.settling.work))


_STAGES = {
    "find": _find,
    "witness": _witness,
    "compare": _compare,
    "approximate": _approximate,
    "bridge": _bridge,
    "settle": _settle,
    "find more": _find_more,
}
