"""One leg to the posterior by adaptive tempering (sequential Monte Carlo).

Each stage raises β, reweights, resamples and moves the chains.
The witness starts from the prior, and a bridge from the mixture of stage 2.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jmmc._errors import InputError
from jmmc._sampling.chains import Chains
from jmmc._sampling.modes.laplace import Approximation
from jmmc._sampling.state import Ensemble, History, State, Tempering, Tuning, first_state
from jmmc._sampling.target import Setting, Terms
from jmmc._sampling.warmup.fitting import refit
from jmmc._sampling.warmup.mixing import correlation, has_shifted, snapshot
from jmmc._sampling.warmup.tuning import ROUND, adapt, with_a_gradient, with_more_components
from jmmc._sampling.weights import GROUPS, effective_size, log_mean_exp, next_beta, resample_groups

FEWEST_ANCESTORS = 2 * GROUPS  # fewer may have lost a mode
EVIDENCE_ERROR = 0.6  # groups that disagree more did not all see the same posterior
_MOST_STAGES = 400
_STAGES_AHEAD = 15  # that a leg's remaining work is shared among
_MOST_BATCHES = 32  # of prior draws
_ALIVE = 0.25  # of the population, that must have a likelihood before tempering starts
_KEPT = 0.5  # of the effective size, by a stage
_STAGE_STEPS = 150.0  # at most
_FORGOTTEN = 0.3  # the correlation with their start, below which chains count as independent


def from_the_prior(chains: Chains, tuning: Tuning, rng: np.random.Generator) -> State:
    """Draw from the prior, several times over if few draws have a likelihood."""
    target, strategy = chains.target, chains.strategy
    n, batches, alive = strategy.witness_chains, list[tuple[np.ndarray, ...]](), np.zeros(0, bool)
    while alive.sum() < _ALIVE * n and len(batches) < _MOST_BATCHES:
        x = target.draw(rng, max(n, strategy.population) if batches else n)
        setting, terms = target.first(x, chains.evaluator(tuning))
        batches.append((x, *terms))
        alive = np.append(alive, np.isfinite(terms.at(1.0)) & np.isfinite(x).all(1))
    x, base, likelihood = map(np.concatenate, zip(*batches, strict=True))
    if not alive.any():
        raise InputError(target.why_impossible(Terms(base, likelihood)))
    drawn = Ensemble(x, Terms(base, likelihood), setting)
    state = _started(drawn, np.where(alive, target.log_base_evidence, -np.inf), n, rng)
    record = state.tempering._replace(work_left=strategy.witness)
    return state._replace(tempering=record)


def from_a_mixture(found: Approximation, n: int, budget: float, rng: np.random.Generator) -> State:
    """Start a bridge. If the weights are worth `n` chains already, it needs no stage."""
    needs_stages, log_weights = found.effective_size < n, found.log_weights
    if needs_stages:
        log_weights = np.where(np.isfinite(log_weights), 0, -np.inf)
    drawn = Ensemble(found.x, found.terms, Setting(), beta=0.0 if needs_stages else 1.0)
    state = _started(drawn, log_weights, n, rng)
    record = state.tempering._replace(reference=found.mixture, work_left=budget)
    return state._replace(tempering=record, phase="bridge")


def evaluated(chains: Chains, state: State, setting: Setting) -> State:
    """Give a bridge's first points the terms of its path, by the solver that will move them."""
    ensemble = state.ensemble
    terms = chains.evaluator(state.tuning)(setting, ensemble.x)
    base = state.tempering.reference.log_density(ensemble.x)
    ensemble = ensemble._replace(terms=Terms(base, terms.at(1.0) - base), setting=setting)
    return state._replace(ensemble=ensemble, history=History.of(ensemble, state.history.effective))


def off_the_bridge(chains: Chains, state: State) -> State:
    """Give the chains the target's own terms, and discount a false mode of the bridge's solver."""
    (x, before, setting, _), record = state.ensemble, state.tempering
    evaluate = chains.evaluator(state.tuning)
    exact = chains.target.first(x, evaluate)[1]
    with np.errstate(invalid="ignore"):
        errors = np.nan_to_num(exact.at(1.0) - before.at(1.0), nan=-np.inf).clip(-1e6, 0)
    record = record._replace(
        group_evidence=record.group_evidence + _by_group(errors),
        direct_evidence=record.direct_evidence + log_mean_exp(errors),
    )
    ensemble = state.ensemble._replace(terms=evaluate(setting, x))
    return state._replace(ensemble=ensemble, tempering=record)


def is_spent(record: Tempering) -> bool:
    return record.stage >= _MOST_STAGES or record.work_left <= 0


def temper(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """One stage. A leg whose work is spent goes to the posterior at once."""
    (x, terms, setting, now), record, began = state.ensemble, state.tempering, chains.spent()
    reached = next_beta(terms.likelihood, now, _KEPT)
    beta = 1.0 if is_spent(record) else reached
    with ThreadPoolExecutor(1) as pool:  # the host would otherwise only wait for the solves
        # A jump's weights may rest on a single chain, to which κ cannot be fitted.
        fitting = pool.submit(refit, chains, state, rng, reached)
        if not record.is_bridge:  # the prior may be stiff where the posterior is not
            evaluate = chains.evaluator(state.tuning)
            setting, terms = chains.target.choose(setting, x, terms, (now, beta), evaluate)
    state, parents = _resampled(fitting.result(), Ensemble(x, terms, setting, beta), rng)
    state, has_mixed = _mix(chains, state, rng)
    ancestors = np.arange(len(x)) if has_mixed else record.ancestors[parents]
    record = state.tempering._replace(
        ancestors=ancestors,
        stage=record.stage + 1,
        work_left=record.work_left - (chains.spent() - began),
    )
    fewest = 0.0 if is_spent(state.tempering) else _count(ancestors)
    return state._replace(tempering=_narrowed(record, fewest))


def with_setting(chains: Chains, state: State, setting: Setting, rng: np.random.Generator) -> State:
    """Go over to another solver as to another temperature. Chains in a false mode die out."""
    if setting == state.ensemble.setting:
        return state
    terms = chains.evaluator(state.tuning)(setting, state.ensemble.x)
    if not np.isfinite(terms.at(1.0)).any():
        return state
    state, parents = _resampled(state, state.ensemble._replace(terms=terms, setting=setting), rng)
    return state._replace(tempering=_narrowed(state.tempering, _count(parents)))


def log_evidence(record: Tempering) -> float:
    return log_mean_exp(record.group_evidence)


def evidence_error(record: Tempering) -> float:
    return float(np.std(record.group_evidence, ddof=1) / GROUPS**0.5)


def is_doubtful(record: Tempering) -> bool:
    return record.fewest_ancestors < FEWEST_ANCESTORS or evidence_error(record) > EVIDENCE_ERROR


def _started(drawn: Ensemble, log_weights: np.ndarray, n: int, rng: np.random.Generator) -> State:
    picks = resample_groups(rng, log_weights, n)
    # A group that had no living draw borrowed the others', and takes their estimate with them.
    evidence = _by_group(log_weights)
    evidence = np.where(np.isfinite(evidence), evidence, log_mean_exp(log_weights))
    evidence += log_mean_exp(log_weights) - log_mean_exp(evidence)
    return first_state(drawn.take(picks), Tempering(evidence, picks), len(np.unique(picks)))


def _mix(chains: Chains, state: State, rng: np.random.Generator) -> tuple[State, bool]:
    """Move until the chains have forgotten their start, and say whether they have."""
    record, start = state.tempering, snapshot(state)
    affordable = record.work_left / _STAGES_AHEAD / chains.step_cost(state)
    left, is_first = min(_STAGE_STEPS, affordable), True
    is_alone = not chains.target.has_residuals  # then no climb makes up for a slow witness
    while True:
        thin = int(np.clip(state.tuning.thin, 1, max(1, left // ROUND)))
        before = state.ensemble.terms.likelihood
        state, moved = adapt(chains, state, thin)
        state = with_a_gradient(chains, state, moved) if record.is_bridge or is_alone else state
        if is_first:  # aim for about two rounds a stage
            wanted = round(thin * np.log(_FORGOTTEN) / np.log(moved.autocorrelation) / 2)
            state = state.tuned(thin=int(np.clip(wanted, 1, 2 * thin)))
        left, is_first = left - ROUND * thin, False
        forgotten = correlation(start, snapshot(state)) < _FORGOTTEN
        if left < ROUND or (forgotten and not has_shifted(before, state.ensemble.terms.likelihood)):
            direct = moved.log_evidence[0] - 3 * moved.log_evidence[1]
            record = state.tempering._replace(direct_evidence=direct)
            return state._replace(tempering=record), forgotten
        state = state if record.is_bridge else with_more_components(chains, state, moved)
        state = refit(chains, state, rng)


def _resampled(state: State, new: Ensemble, rng: np.random.Generator) -> tuple[State, np.ndarray]:
    """Weight the chains by the density of `new` over their own. Also returns their parents."""
    before = state.ensemble.log_density()
    with np.errstate(invalid="ignore"):
        log_weights = np.where(np.isfinite(before), new.log_density() - before, -np.inf)
    gains = _by_group(log_weights)
    evidence = state.tempering.group_evidence + np.maximum(gains, gains.max() - 50)
    parents = resample_groups(rng, log_weights, len(new.x))
    record = state.tempering._replace(group_evidence=evidence)
    return state._replace(ensemble=new.take(parents), tempering=record), parents


def _by_group(log_weights: np.ndarray) -> np.ndarray:
    return np.array([log_mean_exp(log_weights[group::GROUPS]) for group in range(GROUPS)])


def _count(ancestors: np.ndarray) -> float:
    return effective_size(np.unique(ancestors, return_counts=True)[1] / len(ancestors))


def _narrowed(record: Tempering, ancestors: float) -> Tempering:
    return record._replace(fewest_ancestors=min(record.fewest_ancestors, ancestors))
