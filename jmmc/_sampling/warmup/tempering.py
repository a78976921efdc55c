"""From the prior to the posterior by adaptive tempering: reweight, resample, move."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jmmc._errors import InputError
from jmmc._sampling.chains import Chains
from jmmc._sampling.state import Ensemble, State, Tempering, Tuning, first_state
from jmmc._sampling.target import Setting, Terms
from jmmc._sampling.warmup.fitting import refit
from jmmc._sampling.warmup.mixing import correlation, has_shifted, snapshot
from jmmc._sampling.warmup.tuning import ROUND, adapt, strengthen
from jmmc._sampling.weights import GROUPS, effective_size, log_mean_exp, next_beta, resample_groups

FEWEST_ANCESTORS = 2 * GROUPS  # fewer may have lost a mode
EVIDENCE_ERROR = 0.6  # groups that disagree more did not all see the same posterior
_MOST_STAGES = 400
_MOST_BATCHES = 32  # of prior draws
_ALIVE = 0.25  # of the population, that must have a likelihood before tempering starts
_SMALL_UPDATE = 2  # stages; so small a change cannot raise a mode from nothing
# For a first try and for a retry: the effective size that a stage keeps, its most steps, and the
# correlation with their start below which chains count as independent.
_KEPT, _STAGE_STEPS, _FORGOTTEN = (0.5, 0.8), (150.0, 600.0), (0.3, 0.15)


def begin(chains: Chains, tuning: Tuning, rng: np.random.Generator, is_retry: bool) -> State:
    """Draw from the prior, several times over if few draws have a likelihood."""
    target, n, batches = chains.target, chains.plan.population, list[tuple[np.ndarray, ...]]()
    alive = np.zeros(0, bool)
    while alive.sum() < _ALIVE * n and len(batches) < _MOST_BATCHES:
        x = target.draw(rng, n)
        setting, terms = target.first(x, chains.evaluator(tuning))
        batches.append((x, *terms))
        alive = np.append(alive, np.isfinite(terms.at(1.0)) & np.isfinite(x).all(1))
    x, base, likelihood = map(np.concatenate, zip(*batches, strict=True))
    if not alive.any():
        raise InputError(target.why_impossible(Terms(base, likelihood)))
    log_weights = np.where(alive, 0.0, -np.inf)
    picks = resample_groups(rng, log_weights, n)
    # A group that had no living draw borrowed the others', and takes their estimate with them.
    evidence = _by_group(log_weights)
    evidence = np.where(np.isfinite(evidence), evidence, log_mean_exp(log_weights))
    evidence += log_mean_exp(log_weights) - log_mean_exp(evidence) + target.log_base_evidence
    ensemble = Ensemble(x[picks], Terms(base, likelihood).take(picks), setting)
    record = Tempering(evidence, picks, is_retry=is_retry)
    return first_state(ensemble, record, min(int(alive.sum()), n))


def temper(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """One stage: raise β, choose the solver for it, resample, and mix."""
    (x, terms, setting, now), record = state.ensemble, state.tempering
    spent = record.stage >= _MOST_STAGES or chains.counters.work > chains.plan.work_cap
    beta = 1.0 if spent else next_beta(terms.likelihood, now, _KEPT[record.is_retry])
    with ThreadPoolExecutor(1) as pool:  # the host would otherwise only wait for the solves
        fitting = pool.submit(refit, chains, state, rng, beta)
        evaluate = chains.evaluator(state.tuning)
        setting, terms = chains.target.choose(setting, x, terms, (now, beta), evaluate)
    state, parents = _resampled(fitting.result(), Ensemble(x, terms, setting, beta), rng)
    record = state.tempering._replace(ancestors=record.ancestors[parents], stage=record.stage + 1)
    state, has_mixed = _mix(chains, state._replace(tempering=record), rng)
    if has_mixed:
        record = record._replace(ancestors=np.arange(len(x)))
    record = _narrowed(record, 0.0 if spent else np.inf if has_mixed else _count(record.ancestors))
    is_small = chains.target.is_update and record.stage <= _SMALL_UPDATE
    phase = "temper" if beta < 1 else "settle" if is_small else "search"
    return state._replace(tempering=record, phase=phase)


def with_setting(chains: Chains, state: State, setting: Setting, rng: np.random.Generator) -> State:
    """Go over to another solver as to another temperature. Chains in a false mode die out."""
    if setting == state.ensemble.setting:
        return state
    terms = chains.evaluator(state.tuning)(setting, state.ensemble.x)
    if not np.isfinite(terms.at(1.0)).any():
        return state
    state, parents = _resampled(state, state.ensemble._replace(terms=terms, setting=setting), rng)
    return state._replace(tempering=_narrowed(state.tempering, _count(parents)))


def with_best_solver(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """The cheapest that is accurate for chains at the posterior."""
    if state.draws.restarts:  # then kept draws have chosen, which know better
        return state
    x, _, setting, _ = state.ensemble
    setting = chains.target.refine(setting, x, chains.evaluator(state.tuning))
    return with_setting(chains, state, setting, rng)


def stage_steps(chains: Chains, state: State) -> float:
    """The most steps that one stage may take. Warm-up leaves half of the cap to sampling."""
    left = chains.plan.work_cap / 2 - chains.counters.work
    return min(_STAGE_STEPS[state.tempering.is_retry], left / 25 / chains.step_cost(state))


def evidence_error(record: Tempering) -> float:
    return float(np.std(record.group_evidence, ddof=1) / GROUPS**0.5)


def is_doubtful(record: Tempering) -> bool:
    return record.fewest_ancestors < FEWEST_ANCESTORS or evidence_error(record) > EVIDENCE_ERROR


def _mix(chains: Chains, state: State, rng: np.random.Generator) -> tuple[State, bool]:
    """Move until the chains have forgotten their start, and say whether they have."""
    start, left, aim = (
        snapshot(state),
        stage_steps(chains, state),
        _FORGOTTEN[state.tempering.is_retry],
    )
    is_first = True
    while True:
        thin = int(np.clip(state.tuning.thin, 1, max(1, left // ROUND)))
        before = state.ensemble.terms.likelihood
        state, tally, memory = adapt(chains, state, thin)
        if is_first:  # aim for about two rounds a stage
            wanted = round(thin * np.log(aim) / np.log(memory) / 2)
            state = state.tuned(thin=int(np.clip(wanted, 1, 2 * thin)))
        left, is_first = left - ROUND * thin, False
        forgotten = correlation(start, snapshot(state)) < aim
        if left < ROUND or (forgotten and not has_shifted(before, state.ensemble.terms.likelihood)):
            return state, forgotten
        state = refit(chains, strengthen(chains, state, tally, memory, thin), rng)


def _resampled(state: State, new: Ensemble, rng: np.random.Generator) -> tuple[State, np.ndarray]:
    """Weight the chains by the density of `new` over their own. Also returns their parents."""
    before = state.ensemble.log_density()
    with np.errstate(invalid="ignore"):
        log_weights = np.where(np.isfinite(before), new.log_density() - before, -np.inf)
    gains = _by_group(log_weights)
    evidence = state.tempering.group_evidence + np.maximum(gains, gains.max() - 50)
    parents = resample_groups(rng, log_weights, len(new.x))
    return state._replace(
        ensemble=new._replace(x=new.x[parents], terms=new.terms.take(parents)),
        tempering=state.tempering._replace(group_evidence=evidence),
    ), parents


def _by_group(log_weights: np.ndarray) -> np.ndarray:
    return np.array([log_mean_exp(log_weights[group::GROUPS]) for group in range(GROUPS)])


def _count(ancestors: np.ndarray) -> float:
    return effective_size(np.unique(ancestors, return_counts=True)[1] / len(ancestors))


def _narrowed(record: Tempering, ancestors: float) -> Tempering:
    return record._replace(fewest_ancestors=min(record.fewest_ancestors, ancestors))
