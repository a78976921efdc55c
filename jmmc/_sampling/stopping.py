"""The stopping rule: after each review of the draws, stop, draw more, or tune again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling.block import RECORDS
from jmmc._sampling.chains import AnyChains
from jmmc._sampling.drawing import most_draws
from jmmc._sampling.state import State
from jmmc._sampling.target import Setting

AIM, FEWEST = 4000, 1000  # effective draws; the second suffices where the first is costly
FLOW_SECONDS = 20.0  # that a flow takes to learn a posterior; less sampling is not worth retuning
_COURTESY_SECONDS = 2.0  # that plain R-hat may cost, once the verdict's own checks pass
_RETUNING = 1.5  # times the work of the tuning so far
_STALLED = 1.25  # a gain in the ESS from the later half of the draws, which should double it
_PROBATION = 5.0  # seconds of drawing before that counts, as short chains gain little too
_TUNING_SHARE = 0.75  # of the cap
_MOST_RESTARTS = 3
_MOST_CORRECTIONS = 2  # further restarts, for a better solver alone
_LEAST_GROWTH = 1.1  # that is worth another review
_GROWTH = 1.25, 4  # of the draws, from one failed review to the next
_WARY_GROWTH, _WARY_SECONDS = 1.5, 10.0  # at most, where more takes long: a review's guess is rough


class Review(NamedTuple):
    """What the stopping rule needs of the diagnostics."""

    passes: bool  # every check, with the effective draws that are aimed for
    suffices: bool  # every check, with the fewest effective draws
    drifts: bool
    more: float  # the factor by which the draws should grow to pass
    more_to_suffice: float
    more_for_plain: float  # for plain R-hat to pass too; at most 1 once it does
    diagnostics: Any


class Decision(NamedTuple):
    action: str  # "stop", "draw" or "tune"
    draws: int = 0  # for each chain, at the next review
    setting: Setting | None = None  # a better solver
    is_slow: bool = False  # whether it is the kernel's slowness that asks for tuning


def may_tune_on(chains: AnyChains) -> bool:
    return chains.counters.work < _TUNING_SHARE * chains.strategy.work_cap


def is_costly(chains: AnyChains, state: State, review: Review) -> bool:
    """Whether the effective draws that are aimed for would take the run beyond its patience."""
    return (
        chains.counters.work + work_to_grow(chains, state, review.more) > chains.strategy.patience
    )


def work_to_grow(chains: AnyChains, state: State, factor: float) -> float:
    return max(factor - 1, 0) * state.draws.kept * state.tuning.thin * chains.step_cost(state)


def has_stalled(
    chains: AnyChains, state: State, review: Review, reviewer: Callable[[np.ndarray], Review]
) -> bool:
    """Whether more draws have brought hardly more effective ones, as where a few chains are stuck.

    A review's guess at the draws that are needed then stays the same, however many are added.
    Draws that would suffice are given up only if there is patience left for tuning again.
    """
    draws, strategy = state.draws, chains.strategy
    probation = _PROBATION * strategy.second * (1 + draws.restarts)
    is_young = draws.kept < 2 * RECORDS or work_to_grow(chains, state, 2) < probation
    if review.passes or is_young:
        return False
    if review.suffices and chains.counters.work + _retuning(chains, state) > strategy.patience:
        return False
    return reviewer(draws.store[:, : draws.kept // 2]).more < _STALLED * review.more


def decide(
    chains: AnyChains, state: State, review: Review, can_learn: bool, is_stalled: bool
) -> Decision:
    """`can_learn` says whether tuning on the draws would give a better kernel."""
    strategy, draws = chains.strategy, state.draws
    if not strategy.draws and is_costly(chains, state, review):
        review = review._replace(passes=review.suffices, more=review.more_to_suffice)
    draw_cost = state.tuning.thin * chains.step_cost(state)
    affordable = (strategy.work_cap - chains.counters.work) / draw_cost
    most = min(most_draws(strategy.chains, chains.target.n_values), draws.kept + affordable)
    if review.passes and not strategy.draws and 1 < review.more_for_plain < most / draws.kept:
        courtesy = work_to_grow(chains, state, review.more_for_plain)
        if courtesy < _COURTESY_SECONDS * strategy.second:
            return _drawing(min(draws.kept * max(review.more_for_plain, _GROWTH[0]), most))
    is_slow = can_learn and (is_stalled or _is_slow(chains, state, review))
    decision = _by_the_draws(chains, state, review, is_slow, is_stalled, most, affordable)
    if decision.action == "draw" and review.more < _GROWTH[1]:
        return decision
    # Chains that are caught in a false mode of the solver fail by far, and draws would not help.
    setting, evaluate = state.ensemble.setting, chains.evaluator(state.tuning)
    better = chains.target.correction(setting, draws.store, evaluate, draws.restarts > 0)
    if better and draws.restarts < _MOST_RESTARTS + _MOST_CORRECTIONS and affordable > RECORDS:
        return Decision("tune", setting=better)
    return decision


def _is_slow(chains: AnyChains, state: State, review: Review) -> bool:
    """Whether the draws take more work than tuning again would.

    Those so far count too, or slow chains would always seem nearly done.
    """
    return work_to_grow(chains, state, 1 + review.more) > _retuning(chains, state)


def _retuning(chains: AnyChains, state: State) -> float:
    return max(FLOW_SECONDS * chains.strategy.second, _RETUNING * state.settling.work)


def _by_the_draws(
    chains: AnyChains,
    state: State,
    review: Review,
    is_slow: bool,
    is_stalled: bool,
    most: float,
    affordable: float,
) -> Decision:
    """`most` and `affordable` count one chain's draws: in all, and further ones within the cap."""
    strategy, draws = chains.strategy, state.draws
    may_restart = draws.restarts < _MOST_RESTARTS and affordable > 4 * RECORDS
    if review.drifts and may_restart:
        return Decision("tune", is_slow=is_slow and not strategy.draws)
    if review.passes or strategy.draws:
        return Decision("stop")
    growth = float(np.clip(review.more, *_GROWTH))
    if (
        growth < _GROWTH[1]
        and work_to_grow(chains, state, growth) > _WARY_SECONDS * strategy.second
    ):
        growth = min(growth, _WARY_GROWTH)
    wanted = min(draws.kept * growth, most)
    can_draw = wanted > _LEAST_GROWTH * draws.kept
    is_far = review.more > _GROWTH[0] and (is_stalled or not review.suffices)
    if may_restart and ((is_slow and is_far) or not can_draw):
        return Decision("tune", is_slow=is_slow)
    return _drawing(wanted) if can_draw else Decision("stop")


def _drawing(wanted: float) -> Decision:
    return Decision("draw", int(np.ceil(wanted)))
