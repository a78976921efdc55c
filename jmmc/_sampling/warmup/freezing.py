"""Freeze the kernel: choose its thinning from the last round of the warm-up."""

import numpy as np

from jmmc._sampling import drawing
from jmmc._sampling.block import Tally
from jmmc._sampling.chains import Chains
from jmmc._sampling.state import State
from jmmc._sampling.warmup.fitting import log_evidence_guess
from jmmc._sampling.warmup.tuning import Round, adapt

_DRAWS_EACH = 4  # that are kept for each independent one
_MOST_THINNING = 64
_REPEATS = 0.15  # the share of draws that may equal the one before
_CHEAP_DRAW = 1e8  # of all chains; about a hundredth of a second


def frozen(chains: Chains, state: State, moved: Round) -> State:
    """Set the thinning, and drop what sampling does not need from its checkpoints."""
    strategy = chains.strategy
    if strategy.proposal in ("gaussian", "gradient"):
        state, moved = _tune_micro_alone(chains, state)
    thin = int(np.clip(moved.steps_to_forget / _DRAWS_EACH, 1, _MOST_THINNING))
    thin = max(1 if strategy.draws else thin, _steps_to_move(moved.tally, chains.step_cost(state)))
    if not strategy.draws:
        thin = drawing.affordable_thinning(chains, state, thin * (1 + state.draws.restarts))
    state = state._replace(history=state.history.take(slice(0))).settled(snapshots=np.zeros(0))
    return drawing.begin(chains, state.tuned(thin=thin), log_evidence_guess(state))


def _tune_micro_alone(chains: Chains, state: State) -> tuple[State, Round]:
    proposal = chains.strategy.proposal
    state = state.tuned(micro=proposal, every=1 if proposal == "gradient" else 0)
    idle = tuple(move.idle(chains.target.size) for move in state.geometry.moves)
    state = state._replace(geometry=state.geometry._replace(moves=idle))
    for thin in (1, 1, 1, 1, 2):
        state, moved = adapt(chains, state.tuned(zeta=1.0), thin)
    return state.tuned(zeta=1.0), moved


def _steps_to_move(tally: Tally, step_cost: float) -> int:
    """The steps after which a draw is seldom a repeat, if steps are cheaper than keeping one."""
    stays = np.clip(1 - tally.accepted / tally.tries, 0.01, 0.99)
    steps = np.ceil(np.log(_REPEATS) / np.log(stays))
    return int(np.clip(min(steps, _CHEAP_DRAW / step_cost), 1, 3))
