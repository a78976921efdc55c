"""The end of the warm-up: tune at the posterior until that stops paying, then freeze."""

import numpy as np

from jmmc._sampling.block import RECORDS, Tally
from jmmc._sampling.chains import Chains
from jmmc._sampling.proposal.box import Box
from jmmc._sampling.state import History, State
from jmmc._sampling.target import Terms
from jmmc._sampling.warmup import exploring, survey
from jmmc._sampling.warmup.fitting import is_uncovered, refit
from jmmc._sampling.warmup.mixing import has_shifted, snapshot
from jmmc._sampling.warmup.tempering import stage_steps, with_best_solver
from jmmc._sampling.warmup.tuning import ROUND, adapt, strengthen
from jmmc._sampling.weights import resample

_MOST_ROUNDS = 40
_COVERING_ROUNDS = 8  # after these, chains that the mixture misses no longer prolong the tuning
_WORTH_A_FLOW = 0.3  # an acceptance of the macro move below which costly solves get one
_SLOW_SOLVE = 5e5
_NO_SECOND_TRY = 2e7  # a solve so slow that draws which a stuck chain spoils cannot be made again
_PLAIN_ROUNDS = 2  # before a flow
_FILLING_ROUNDS = 4  # for the steps that the tails need; in many dimensions a fit costs far more
_RECALLED = 30_000  # draws
_FAR = 3.0, 12.0  # sds, between which a draw's chance to be recalled grows
_IMPROVEMENT = 1.1  # of the macro move's acceptance, that earns another round
_UPDATED = 0.5  # an acceptance at which an update needs no more tuning
_MOST_WORK = 0.6  # of the cap
_SPECIAL_STEPS = 120  # each fit of a special move lets the chains go a little further
_MEMORY = 0.2  # the correlation across a round that thinning aims for
_DRAWS_EACH = 4  # that are kept for each independent one
_MOST_THINNING = 64
_REPEATS = 0.15  # the share of draws that may equal the one before
_CHEAP_DRAW = 1e8  # of all chains; about a hundredth of a second


def settle(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """Choose the solver, tune, and set the thinning. A new flow goes exploring first."""
    plan, state = chains.plan, with_best_solver(chains, state._replace(phase="settle"), rng)
    if state.geometry.flow.is_used:
        state, tally, memory = adapt(chains, state, thin := state.tuning.thin)
    else:
        state, tally, memory, thin = _tune(chains, state, rng)
        if _wants_flow(chains, state, tally.macro_rate):
            return _to_explore(chains, state, rng)
    if plan.proposal in ("gaussian", "gradient"):
        state, tally, memory, thin = _tune_micro_alone(chains, state)
    steps_to_forget = 2 * ROUND * thin / -np.log(memory)
    thin = 1 if plan.draws else int(np.clip(steps_to_forget / _DRAWS_EACH, 1, _MOST_THINNING))
    thin = max(thin, _steps_to_move(tally, chains.step_cost(state)))
    if not plan.draws:  # more after each restart, but a few blocks must stay affordable
        left = max(plan.work_cap - chains.counters.work, plan.work_cap / 10)
        affordable = left / (4 * RECORDS * chains.step_cost(state))
        thin = int(np.clip(affordable, 1, thin * (1 + state.draws.restarts)))
    # Dropped, so that a checkpoint while sampling costs little more than its new draws.
    x, terms, *_ = state.ensemble
    history = state.history._replace(x=x[:0], terms=terms.take(slice(0)))
    return state.tuned(thin=thin)._replace(history=history)


def learn_from(
    chains: Chains, state: State, draws: np.ndarray, ess: float, rng: np.random.Generator
) -> State:
    """Tune on draws that did not pass. They have seen far more than the warm-up had."""
    values = draws.reshape(-1, draws.shape[-1], order="F")
    values = values[rng.integers(len(values) // 4, len(values), 4 * _RECALLED)]
    # Far ones the more often, as they weigh most in a mean, and chains are slowest to leave them.
    far = np.nan_to_num(np.abs(values - values.mean(0)) / (values.std(0) + 1e-300)).max(1)
    values = values[rng.permutation(resample(rng, np.clip(far, *_FAR), _RECALLED))]
    if (x := chains.target.positions(values[:, :-1])) is None:
        return state
    terms = Terms(values[:, -1], np.zeros(len(x)))
    state = state._replace(history=History(x, terms, max(ess, len(draws))))
    state = survey.covered(chains, state, len(x), rng)
    if chains.is_costly:
        return _to_explore(chains, state, rng)
    return refit(chains, state.tuned(regrow=True), rng, fine=True)


def _to_explore(chains: Chains, state: State, rng: np.random.Generator) -> State:
    fewest = len(state.exploration.log_evidence) + exploring.FEWEST_ROUNDS
    state = refit(chains, state, rng, fine=True, flow=True)
    record = state.exploration._replace(fewest_rounds=fewest)
    return state._replace(phase="explore", exploration=record)


def _tune(
    chains: Chains, state: State, rng: np.random.Generator
) -> tuple[State, Tally, float, int]:
    """Also returns the last round's tally, correlation and thinning."""
    target, best, earlier, first_step = chains.target, 0.0, [], chains.counters.step
    # Each parameter's tail is guarded in about one step of a hundred, so it fills slowly.
    fewest_steps, affordable = 4 * (target.size - 6), stage_steps(chains, state)
    for done in range(_MOST_ROUNDS):
        regrow = state.tuning.regrow or done < 2 - target.is_update
        state = refit(chains, state.tuned(regrow=regrow), rng, fine=True)
        fewest = fewest_steps / ROUND / _FILLING_ROUNDS
        thin = int(max(1, min(max(state.tuning.thin, fewest), stage_steps(chains, state) // ROUND)))
        earlier.append(snapshot(state))
        state, tally, memory = adapt(chains, state, thin)
        rate = tally.macro_rate
        is_tuned = rate < _IMPROVEMENT * best or (target.is_update and rate > _UPDATED)
        if state.geometry.has_special_move:
            fewest_steps = max(fewest_steps, _SPECIAL_STEPS)
        is_spreading = (
            has_shifted(earlier[done // 2], snapshot(state))  # a slow spread takes several rounds
            or (done < _COVERING_ROUNDS and is_uncovered(state))
            or chains.counters.step - first_step < min(fewest_steps, affordable)
        )
        is_spent = done and chains.counters.work > _MOST_WORK * chains.plan.work_cap
        is_poor = _wants_flow(chains, state, max(best, rate))
        if (done + 1 >= _PLAIN_ROUNDS if is_poor else is_tuned and not is_spreading) or is_spent:
            break
        best, wanted = max(best, rate, 1e-9), round(thin * np.log(_MEMORY) / np.log(memory))
        state = strengthen(chains, state, tally, memory, thin).tuned(
            thin=int(np.clip(wanted, 1, 2 * thin))
        )
    return state, tally, memory, thin


def _wants_flow(chains: Chains, state: State, macro_rate: float) -> bool:
    """Other posteriors get one only once their draws have failed, as those are quick to make."""
    reaches_bounds = len(state.geometry.coordinates.of(Box).before) > 0
    cost = state.ensemble.setting.cost
    is_poor = (reaches_bounds or cost > _SLOW_SOLVE) and macro_rate < _WORTH_A_FLOW
    return chains.is_costly and (is_poor or cost > _NO_SECOND_TRY)


def _tune_micro_alone(chains: Chains, state: State) -> tuple[State, Tally, float, int]:
    is_gradient = chains.plan.proposal == "gradient"
    state = state.tuned(micro=chains.plan.proposal, every=int(is_gradient))
    idle = tuple(move.idle(chains.target.size) for move in state.geometry.moves)
    state = state._replace(geometry=state.geometry._replace(moves=idle))
    for thin in (1, 1, 1, 1, 2):
        state, tally, memory = adapt(chains, state.tuned(zeta=1.0), thin)
    return state.tuned(zeta=1.0), tally, memory, thin


def _steps_to_move(tally: Tally, step_cost: float) -> int:
    """The steps after which a draw is seldom a repeat, if steps are cheaper than keeping one."""
    stays = np.clip(1 - tally.accepted / tally.tries, 0.01, 0.99)
    return int(
        np.clip(min(np.ceil(np.log(_REPEATS) / np.log(stays)), _CHEAP_DRAW / step_cost), 1, 3)
    )
