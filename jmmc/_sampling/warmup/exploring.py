"""Move the chains and train the flow in turns, until the mass that it covers stops growing.

Chains reach a ridge's far arms only by short steps from where the flow ends. Until the flow has
followed them there they can look well mixed, on a part of the posterior. What shows it is the
evidence by importance sampling, which counts only what the flow covers, and rises round by round.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jmmc._sampling.block import Tally
from jmmc._sampling.chains import Chains
from jmmc._sampling.state import Exploration, History, State
from jmmc._sampling.warmup import survey
from jmmc._sampling.warmup.fitting import refit
from jmmc._sampling.warmup.tempering import with_best_solver
from jmmc._sampling.warmup.tuning import ROUND, adapt

FEWEST_ROUNDS = 5
_MOST_ROUNDS = 32
# The rise of the log evidence over the last third of the rounds: the aim, and what will do once
# half of the work is spent. About as much may be left to find, and shift a median by as many sds.
_LEVEL, TOLERATED_RISE = 0.04, 0.1
_ROUND_WORK, _SHORT_ROUNDS = 1 / 28, 6  # of the cap; the first few take less
_PARTS, _MOST_THINNING = 4, 15  # adaptations in a round, and their steps for each record
_MOVES = 1.5  # over the macro move's acceptance, if that is fewer steps
_KEPT = 0.6  # of the history, from round to round
_AFRESH = 3  # the round in which the flow starts again, as the first saw so little
_AUDITS = 4, 8, 16  # rounds


def rise(record: Exploration) -> float:
    """Of the log evidence, over the last third of the rounds."""
    found = record.log_evidence
    return float(found[-1] - found[2 * len(found) // 3 - 1]) if len(found) > 1 else 0.0


def is_over(chains: Chains, record: Exploration) -> bool:
    done, cap = len(record.log_evidence), chains.plan.work_cap
    is_spent = record.work > cap or done >= _MOST_ROUNDS
    allowed = _LEVEL if record.work < cap / 2 else TOLERATED_RISE
    return is_spent or (done >= record.fewest_rounds and rise(record) < allowed)


def explore(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """One round. Training takes only one core, so the chains go on under the last flow."""
    record, began = state.exploration, chains.spent()
    number, n = len(record.log_evidence) + 1, len(state.ensemble.x)
    if number in _AUDITS:  # the chains have come to places that the solver was not chosen for
        state = with_best_solver(chains, state, rng)
    work = _ROUND_WORK * chains.plan.work_cap * min(number / _SHORT_ROUNDS, 1)
    thin = max(1, int(min(work / (_PARTS * ROUND * chains.step_cost(state)), state.tuning.thin)))
    with ThreadPoolExecutor(1) as pool:
        options = {"fine": True, "flow": True, "afresh": number == _AFRESH}
        training = pool.submit(refit, chains, state, rng.spawn(1)[0], **options)
        state, masses = state._replace(history=_thinned(state.history, rng)), []
        for part in range(_PARTS):
            if part == _PARTS // 2:
                state = state._replace(geometry=training.result().geometry)
            state, tally, _ = adapt(chains, state, thin)
            masses.append(_log_mass(state, tally))
    # Few chains are where the flow ends, so a party is sent there.
    state = survey.covered(chains, state, ROUND * n, rng)
    # This work has a cap of its own, so that enough is left for the draws.
    chains.count(work=-(spent := chains.spent() - began))
    found = np.append(record.log_evidence, np.logaddexp.reduce(masses) - np.log(_PARTS))
    record = record._replace(log_evidence=found, work=record.work + spent)
    wanted = int(min(_MOVES / max(tally.macro_rate, 1e-9), 2 * thin + 2, _MOST_THINNING))
    return state._replace(exploration=record).tuned(thin=wanted)


def _log_mass(state: State, tally: Tally) -> float:
    return state.draws.log_evidence + np.log(max(tally.weight, 1e-300) / max(tally.macro_tries, 1))


def _thinned(history: History, rng: np.random.Generator) -> History:
    rows = rng.random(len(history.x)) < _KEPT
    return History(history.x[rows], history.terms.take(rows), _KEPT * history.effective)
