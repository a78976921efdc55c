"""The end of the warm-up: refit κ and move the chains in rounds, then freeze the kernel.

Chains reach a ridge's far arms only by short steps from where κ ends.
Until κ has followed them there, they can look well mixed on a part of the posterior.
What shows it is the evidence of the region that they are in, which then rises round by round.
"""

import numpy as np

from jmmc._sampling import evidence
from jmmc._sampling.block import Tally
from jmmc._sampling.chains import Chains
from jmmc._sampling.proposal.box import Box
from jmmc._sampling.proposal.flow import prepare_training
from jmmc._sampling.state import History, Settling, State
from jmmc._sampling.stopping import AIM, FLOW_SECONDS, may_tune_on
from jmmc._sampling.target import Setting, Terms
from jmmc._sampling.warmup import legs, ridges, survey, tuning
from jmmc._sampling.warmup.fitting import refit, work_of_a_refit
from jmmc._sampling.warmup.freezing import frozen
from jmmc._sampling.warmup.mixing import has_shifted, snapshot
from jmmc._sampling.warmup.scouting import scouted
from jmmc._sampling.warmup.tempering import with_setting
from jmmc._sampling.warmup.tuning import GOOD, ROUND, Round, adapt
from jmmc._sampling.weights import log_mean_exp

# The rise of the log evidence over the last third of the rounds: the aim, and what the verdict
# allows, which will do once half of the cap is spent or a survey finds the flow complete.
# About as much may be left to find, and may shift a median by as many sds.
_LEVEL, TOLERATED_RISE = 0.04, 0.1
_MOST_ROUNDS, _FEWEST_ROUNDS = 80, 2
# Unless a survey finds the flow complete, so that the rounds' last third spans two trainings.
_FLOW_ROUNDS = 4
_SOLVER_CHOICES = 0, 4, 8, 16, 32  # the rounds before which the solver is chosen anew
_IMPROVEMENT = 1.1  # of the macro move's acceptance, that earns another round
_AUTOCORRELATION = 0.2  # across a round, that its length aims for
# The macro move's acceptance above which no flow is needed, and below which none is waited for.
_WORTH_A_FLOW, _HOPELESS = 0.3, 0.01
_REMEMBERED = 0.6, 0.75  # of the history, from round to round; the second under a flow
_FLOW_POINTS = 24_576  # that the chains add to the history in a round
_LONGEST_ROUND = 4.0  # of the kernel's steps, in units of the work of a flow's training
_MOVES = 1.5  # over the macro move's acceptance: the steps between two of a flow's points
_RECALLED = 30_000  # draws


def settle(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """One round. After the last, the kernel is frozen."""
    record, began = state.settling, chains.spent()
    if record.rounds in _SOLVER_CHOICES and not record.has_chosen_solver:
        state = with_setting(chains, state, _best_solver(chains, state), rng)
    snapshots = record.snapshots if record.rounds else snapshot(state)[None]
    seen = None
    if record.wants_flow and chains.target.has_residuals:
        prepare_training(chains.target.size)
        # The walk follows the ridges better than the gradient move, which leaves a flow few points.
        state, seen = survey.surveyed(chains, state.tuned(micro="gaussian", every=0), rng)
    elif not record.rounds:
        state = ridges.slid(chains, state, rng)
    state = refit(chains, state.tuned(regrow=state.tuning.regrow or record.rounds < 2), rng)
    state = state._replace(history=_faded(state.history, _REMEMBERED[record.wants_flow], rng))
    state, moved = (_flow_round if record.wants_flow else _plain_round)(chains, state, rng)
    rounds = record.rounds + 1
    state = state.settled(
        rounds=rounds,
        work=record.work + chains.spent() - began,
        best_rate=max(record.best_rate, moved.tally.macro_rate),
        log_evidence=np.append(record.log_evidence, moved.log_evidence[0]),
        evidence_error=np.append(record.evidence_error, moved.log_evidence[1]),
        snapshots=np.concatenate([snapshots, snapshot(state)[None]])[-(rounds // 2 + 2) :],
    )
    if rounds >= _MOST_ROUNDS or not may_tune_on(chains):
        return frozen(chains, state, moved)
    state = state if seen else tuning.with_a_gradient(chains, state, moved)
    missed = seen.missed if seen else None
    is_improving = moved.tally.macro_rate > _IMPROVEMENT * record.best_rate
    if chains.target.is_update and moved.tally.macro_rate > GOOD:
        is_improving = False
    if _is_complete(missed) and _work_to_sample(chains, state, moved) < chains.spent() - began:
        is_improving = False  # a better flow could not save as much as another round takes
    is_catching_up = is_improving and moved.tally.macro_rate > _HOPELESS
    if not (record.wants_flow or is_catching_up) and _is_worth_a_flow(chains, state, moved):
        if rounds <= _FEWEST_ROUNDS:  # no κ has yet seen a round that was as long as it asked for
            return state
        return state._replace(settling=restarted(state.settling, wants_flow=True))
    if not is_improving and _has_arrived(chains, state, missed):
        return frozen(chains, ridges.slid(chains, state, rng), moved)
    if seen:
        # κ knows the walkers' places by heart, so its moves have led them out of the arms.
        state = survey.with_walkers(state, seen.walkers)
    return tuning.with_more_components(chains, state, moved)


def restarted(record: Settling, wants_flow: bool) -> Settling:
    return Settling(
        work=record.work, wants_flow=wants_flow, has_chosen_solver=record.has_chosen_solver
    )


def needs_a_flow(state: State, is_slow: bool) -> bool:
    """After draws that did not pass. A mixture that mostly fits first gets to learn from them."""
    has_failed = state.draws.restarts > 0 or state.draws.tally.macro_rate < _WORTH_A_FLOW
    return bool(state.geometry.flow.is_used or (is_slow and has_failed))


def rise(record: Settling, errors: float = 2) -> float:
    """The rise of the log evidence over the last third of the rounds, beyond so many errors."""
    if (n := len(record.log_evidence)) < 2:
        return 0.0
    first, found = 2 * n // 3 - 1, record.log_evidence
    # One poorly trained flow must not pass for the end of the rise.
    last = max(n - 1, max(n - 2, first + 1), key=lambda i: found[i])
    noise = np.hypot(*record.evidence_error[[first, last]]) if errors else 0
    return float(found[last] - found[first] - errors * noise)


def recall(chains: Chains, state: State, ess: float, rng: np.random.Generator) -> State:
    """Make draws that did not pass the history. They have seen far more than the warm-up had."""
    draws = state.draws.store
    values = draws.reshape(-1, draws.shape[-1], order="F")
    values = values[rng.integers(len(values) // 4, len(values), _RECALLED)]
    x, terms = chains.target.positions(values[:, :-1]), Terms(values[:, -1], np.zeros(_RECALLED))
    return state._replace(history=History(x, terms, np.zeros(_RECALLED), max(ess, len(draws))))


def _best_solver(chains: Chains, state: State) -> Setting:
    """The cheapest that is accurate for the chains, and for the landmarks."""
    (x, _, setting, _), evaluate = state.ensemble, chains.evaluator(state.tuning)
    setting = chains.target.refine(setting, x, evaluate)
    if legs.suits_the_landmarks(chains, state, setting):
        return setting
    both = np.concatenate([x, state.landmarks.x[-len(x) :]])
    return chains.target.refine(setting, both, evaluate, may_fix=False)


def _faded(history: History, share: float, rng: np.random.Generator) -> History:
    """Some of every round stays. Fitted only to the last, κ would wear a ridge's ends away."""
    kept = history.take(rng.random(len(history.x)) < share)
    return kept._replace(effective=share * history.effective)


def _plain_round(chains: Chains, state: State, rng: np.random.Generator) -> tuple[State, Round]:
    longest = chains.strategy.unit / (ROUND * chains.step_cost(state))
    wanted: float = state.tuning.thin
    is_slow = 0 < state.settling.best_rate < GOOD and not state.tuning.every
    if is_slow:  # with neither the macro move nor the gradient, let the chains match the refit
        wanted = max(wanted, work_of_a_refit(chains, state) / (ROUND * chains.step_cost(state)))
    state, moved = adapt(chains, state, int(max(1, min(wanted, longest))))
    wanted = round(moved.thin * np.log(_AUTOCORRELATION) / np.log(moved.autocorrelation))
    return state.tuned(thin=int(np.clip(wanted, 1, 2 * moved.thin))), moved


def _flow_round(chains: Chains, state: State, rng: np.random.Generator) -> tuple[State, Round]:
    """Rounds grow, as the first few often suffice."""
    work, n = work_of_a_refit(chains, state), len(state.ensemble.x)
    growth = min(1 + state.settling.rounds / 2, _LONGEST_ROUND)
    affordable = growth * work / (ROUND * chains.step_cost(state))
    parts = int(np.clip(_FLOW_POINTS / (ROUND * n), 1, max(affordable, 1)))
    masses, tallies, thin = [], [], int(np.clip(affordable / parts, 1, state.tuning.thin))
    for _ in range(parts):
        state, moved = adapt(chains, state, thin)
        # Only the mass that the flow covers counts here, which the macro moves tell precisely.
        masses.append(evidence.bridged(moved.tally, state.draws.log_evidence, np.zeros(1))[0])
        tallies.append(moved.tally)
    if not chains.target.has_residuals:  # which a survey needs
        state = scouted(chains, state, parts * ROUND * n, work, rng)
    tally = Tally(*np.sum(tallies, 0).tolist())
    moved = moved._replace(tally=tally, log_evidence=(log_mean_exp(np.array(masses)), 0.0))
    return state.tuned(thin=int(np.ceil(_MOVES / max(tally.macro_rate, _HOPELESS)))), moved


def _is_worth_a_flow(chains: Chains, state: State, moved: Round) -> bool:
    """Only under a flow is the evidence precise enough to show that a ridge has been covered."""
    strategy, rate = chains.strategy, moved.tally.macro_rate
    if state.tuning.micro == "gradient" and not _reaches_bounds(state):
        return False
    may_have_arms = _reaches_bounds(state) or rate < _WORTH_A_FLOW / 2
    is_slow = _work_to_sample(chains, state, moved) > FLOW_SECONDS * strategy.second
    return rate < _WORTH_A_FLOW and (is_slow or (strategy.is_costly and may_have_arms))


def _work_to_sample(chains: Chains, state: State, moved: Round) -> float:
    return AIM * moved.steps_to_forget * chains.step_cost(state) / len(state.ensemble.x)


def _reaches_bounds(state: State) -> bool:
    return len(state.geometry.coordinates.of(Box).before) > 0


def _has_been_patient(chains: Chains, record: Settling) -> bool:
    """Plain rounds get as much work as a flow would take, to end a rise of the evidence."""
    return record.work > FLOW_SECONDS * chains.strategy.second


def _is_complete(missed: float | None) -> bool:
    return missed is not None and missed < _LEVEL


def _has_arrived(chains: Chains, state: State, missed: float | None) -> bool:
    """Whether the chains have stopped spreading, which may take several rounds to show."""
    record = state.settling
    fewest_rounds = 1 if chains.target.is_update else _FEWEST_ROUNDS
    fewest_rounds = (
        _FLOW_ROUNDS if record.wants_flow and not _is_complete(missed) else fewest_rounds
    )
    is_late = record.work > chains.strategy.work_cap / 2
    # At first any rise counts, and later only one that chance does not explain.
    has_risen = rise(record) if _has_been_patient(chains, record) else rise(record, errors=0)
    allowed = TOLERATED_RISE if is_late or _is_complete(missed) else _LEVEL
    if record.rounds < fewest_rounds or has_risen >= allowed:
        return False
    if record.wants_flow:  # the mass that it covers tells more than the chains' own moments
        return missed is None or missed < TOLERATED_RISE or is_late
    return not has_shifted(record.snapshots[0], snapshot(state))
