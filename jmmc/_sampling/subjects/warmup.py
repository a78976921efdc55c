"""Temper a population from its prior, and settle at the posterior.

While the subjects' data count for little, the weights of a stage are those of a few parameters,
and the chains are resampled by them. Later every subject adds to their noise. Then β rises by a
fixed factor, the chains stay independent, and only those that are left far behind are replaced.
"""

import numpy as np

from jmmc._errors import InputError
from jmmc._sampling import drawing
from jmmc._sampling.block import RECORDS
from jmmc._sampling.proposal import columns
from jmmc._sampling.state import Ensemble, History, State, Tempering, Tuning
from jmmc._sampling.stopping import may_tune_on
from jmmc._sampling.subjects.chains import PopulationChains, Swept, geometry_of
from jmmc._sampling.subjects.fitting import refit
from jmmc._sampling.subjects.geometry import uninformed
from jmmc._sampling.subjects.target import Population
from jmmc._sampling.target import Setting, Terms
from jmmc._sampling.warmup.mixing import correlation, has_shifted
from jmmc._sampling.weights import next_beta, normalised, resample

_ROUND = 5  # sweeps between two fits of the geometry
_KEPT = 0.4  # of the effective size, by a stage that resamples
_LEAST_RISE = 1.6  # of β in a stage
_STAGE_ROUNDS, _FIRST_ROUNDS, _SETTLING_ROUNDS = 6, 8, 12  # at most
_FORGOTTEN = 0.7  # the correlation of θ with its start, below which a stage may end
_ALIVE = 0.5  # of the chains, that should have a likelihood before tempering starts
_BEHIND, _SPREADS = 10.0, 6.0  # a gap in log density that no chance explains, and as many sds more
_SAMPLING_ZETA = 0.1
_EFFECTIVE = 400  # points, that the last fit of the geometry should see
_EASED = 2.5  # a fall in the stiffness, after which the mixing must be measured again
_DRAWS_EACH = 1.5  # that are kept for each independent one
_MOST_THINNING = 200


def first_state(target: Population, u: np.ndarray, terms: Terms, setting: Setting) -> State:
    subjects, effects = target.columns.shape
    geometry = uninformed(subjects, effects, target.shared_size, len(target.in_likelihood))
    theta = target.parts(u)[0]
    sd = columns.robust_sd(np.nan_to_num(theta))
    common = geometry.common._replace(
        mean=np.median(theta, 0), root=np.diag(sd), inverse_root=np.diag(1 / sd)
    )
    return State(
        Ensemble(u, terms, setting),
        Tempering(np.zeros(0), np.zeros(0), stage=1),
        History(u[:0], terms.take(slice(0)), np.zeros(0), 0.0),
        geometry._replace(common=common),
        Tuning(scale=1.0, capacity=0, zeta=0.3),
    )


def begin(chains: PopulationChains, rng: np.random.Generator) -> State:
    """Draw from the prior. Among many subjects one is often impossible, and sweeps mend that."""
    target = chains.target
    u = target.draw(rng, chains.strategy.population)
    setting = target.setting_for(None, u, (0.0, 0.0))
    state = first_state(target, u, chains.evaluator(Tuning(1.0, 0))(setting, u), setting)
    for _ in range(_FIRST_ROUNDS):
        if np.isfinite(state.ensemble.log_density()).mean() >= _ALIVE:
            break
        state = chains.sweep(state, _ROUND, 1)[0]
    if not np.isfinite(state.ensemble.log_density()).any():
        raise InputError(target.why_impossible(state.ensemble.terms))
    return state


def temper(chains: PopulationChains, state: State, rng: np.random.Generator) -> State:
    """One stage: raise β, choose the solver for it, and sweep until the chains have followed."""
    ensemble, q = state.ensemble, chains.target.shared_size
    now, likelihood = ensemble.beta, np.where(_is_alive(state), ensemble.terms.likelihood, np.nan)
    beta = next_beta(likelihood, now, _KEPT)
    if beta >= _LEAST_RISE * now:
        state = _taken(state, resample(rng, normalised((beta - now) * likelihood), len(likelihood)))
    else:
        state, beta = _without_stragglers(chains, state, rng), min(1.0, _LEAST_RISE * now)
    if chains.counters.work > chains.strategy.witness:
        beta = min(1.0, max(beta, now**0.5))
    setting = chains.target.setting_for(ensemble.setting, state.ensemble.x, (now, beta))
    state = state._replace(ensemble=state.ensemble._replace(beta=beta, setting=setting))
    start = _snapshot(state, q)
    for _ in range(_STAGE_ROUNDS):
        state, swept = chains.sweep(state, _ROUND, 1)
        state, snapshots = refit(chains, state, swept), _snapshots(swept, q)
        is_still = not has_shifted(snapshots[:, 1], snapshots[:, -1])
        if is_still and correlation(start, snapshots[:, -1]) < _FORGOTTEN:
            break
    record = state.tempering._replace(stage=state.tempering.stage + 1)
    return state._replace(tempering=record, phase="witness" if beta < 1 else "settle")


def settle(chains: PopulationChains, state: State, rng: np.random.Generator) -> State:
    """One unit of work in a round of sweeps. The history holds the round's records so far."""
    record, (earlier, earlier_terms, *_) = state.settling, state.history
    if not len(earlier):
        if not record.rounds:
            state = state.tuned(zeta=_SAMPLING_ZETA, thin=max(1, state.tuning.thin // 3))
        state = _with_subjects_mended(chains, _without_stragglers(chains, state, rng), rng)
    left = (RECORDS if record.rounds else 2 * _ROUND) - (earlier.shape[1] if len(earlier) else 0)
    records = min(left, chains.records_in_a_unit(state, state.tuning.thin))
    state, swept = chains.sweep(state, records, state.tuning.thin)
    if len(earlier):
        terms = Terms(*map(np.hstack, zip(earlier_terms, swept.terms, strict=True)))
        swept = swept._replace(u=np.hstack([earlier, swept.u]), terms=terms)
    if records < left:
        return state._replace(history=History(swept.u, swept.terms, np.zeros(0), 0.0))
    return _after_a_round(chains, state._replace(history=state.history.take(slice(0))), swept, rng)


def _after_a_round(
    chains: PopulationChains, state: State, swept: Swept, rng: np.random.Generator
) -> State:
    """Tune on until the chains stand still and the geometry has seen enough."""
    record, thin, stiffness = state.settling, state.tuning.thin, _stiffness(state)
    state = refit(chains, state, swept, is_fine=True)
    snapshots = _snapshots(swept, chains.target.shared_size)
    autocorrelation_time = _autocorrelation_time(snapshots)
    is_still, is_spent = not has_shifted(snapshots[:, 0], snapshots[:, -1]), not may_tune_on(chains)
    is_late = is_spent or record.rounds >= _SETTLING_ROUNDS // 2
    if not record.has_chosen_solver and (is_still or is_late):
        setting, evaluate = state.ensemble.setting, chains.evaluator(state.tuning)
        setting = chains.target.refine(setting, np.concatenate(swept.u), evaluate)
        state = state._replace(ensemble=state.ensemble._replace(setting=setting))
        state = state.settled(has_chosen_solver=True)
    seen = snapshots[..., 0].size / autocorrelation_time
    has_seen_enough = seen > min(_EFFECTIVE, 3 * len(snapshots))
    is_outdated = stiffness > _EASED * _stiffness(state)
    has_arrived = is_still and record.was_still and has_seen_enough and not is_outdated
    if record.rounds and (is_spent or has_arrived or record.rounds + 1 >= _SETTLING_ROUNDS):
        return _frozen(chains, state, thin * autocorrelation_time, rng)
    if is_outdated:
        thin = max(1, thin // 2)
    elif record.rounds and not has_seen_enough:
        thin *= 2
    return state.tuned(thin=thin).settled(rounds=record.rounds + 1, was_still=is_still)


def _frozen(
    chains: PopulationChains, state: State, sweeps_to_forget: float, rng: np.random.Generator
) -> State:
    wanted = round(sweeps_to_forget / _DRAWS_EACH * (1 + state.draws.restarts))
    thin = drawing.affordable_thinning(chains, state, min(wanted, _MOST_THINNING))
    return drawing.begin(chains, _without_stragglers(chains, state.tuned(thin=thin), rng), 0.0)


def _stiffness(state: State) -> float:
    return float(1 + geometry_of(state).common.stiffness.max(initial=0))


def _is_alive(state: State) -> np.ndarray:
    return np.isfinite(state.ensemble.log_density())


def _snapshot(state: State, q: int) -> np.ndarray:
    return np.column_stack([state.ensemble.x[:, :q], state.ensemble.terms.likelihood])


def _snapshots(swept: Swept, q: int) -> np.ndarray:
    return np.concatenate([swept.u[..., :q], swept.terms.likelihood[..., None]], -1)


def _autocorrelation_time(snapshots: np.ndarray) -> float:
    """The records that make one independent draw of the slowest column, by the chains' means."""
    chains, records, _ = snapshots.shape
    ranks = columns.ranks(np.concatenate(snapshots)).reshape(snapshots.shape)
    share = (ranks.mean(1).var(0, ddof=1) / ranks.var((0, 1))).max()
    return float(max(1.0, records * share / max(1 - share, 0.1) * (1 - 1 / chains**0.5)))


def _taken(state: State, parents: np.ndarray) -> State:
    return state._replace(ensemble=state.ensemble.take(parents))


def _is_behind(levels: np.ndarray, dimension: int) -> np.ndarray:
    """Along the first axis, beside the second best. Chance gives the sd of a chi-square's half."""
    best = np.sort(levels, 0)[-2]
    return ~(levels > best - _BEHIND - _SPREADS * np.sqrt(dimension / 2))


def _without_stragglers(chains: PopulationChains, state: State, rng: np.random.Generator) -> State:
    """Judged in the standardised coordinates, where a funnel's neck is no higher than its mouth."""
    ensemble, target = state.ensemble, chains.target
    framed = chains.framed(geometry_of(state), ensemble.beta, *target.parts(ensemble.x))
    with np.errstate(invalid="ignore"):
        levels = np.nan_to_num(ensemble.log_density() + framed.log_volume.sum(1), nan=-np.inf)
    is_behind, parents = _is_behind(levels, 2 * target.size), np.arange(len(levels))
    if is_behind.any() and not is_behind.all():
        parents[is_behind] = rng.choice(parents[~is_behind], is_behind.sum())
    return _taken(state, parents)


def _with_subjects_mended(
    chains: PopulationChains, state: State, rng: np.random.Generator
) -> State:
    """A subject that one chain holds in a far worse mode takes another chain's effects."""
    ensemble, target, geometry = state.ensemble, chains.target, geometry_of(state)
    theta, effects = target.parts(ensemble.x)
    framed = chains.framed(geometry, 1.0, theta, effects)
    levels = target.subject_terms(ensemble.setting, theta, effects).at(1.0) + framed.log_volume
    is_behind = _is_behind(np.nan_to_num(levels, nan=-np.inf), effects.shape[2])
    z = framed.standardised
    for i in np.flatnonzero(is_behind.any(0) & ~is_behind.all(0)):
        behind = is_behind[:, i]
        z[behind, i] = z[rng.choice(np.flatnonzero(~behind), behind.sum()), i]
    effects = np.where(
        is_behind[..., None], chains.framed(geometry, 1.0, theta, z).effects, effects
    )
    return state._replace(ensemble=ensemble._replace(x=target.whole(theta, effects)))
