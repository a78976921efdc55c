"""From the prior to the posterior by adaptive tempering: reweight, resample, move."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jmmc._ensemble import columns, mixture, tuning
from jmmc._ensemble.bend import no_bend
from jmmc._ensemble.block import Tally
from jmmc._ensemble.chains import Chains, first_capacity
from jmmc._ensemble.run import Run
from jmmc._ensemble.stretch import no_funnel
from jmmc._ensemble.target import Setting, Terms
from jmmc._ensemble.weights import (
    GROUPS,
    effective_size,
    log_mean_exp,
    next_beta,
    resample_groups,
)
from jmmc._errors import InputError

MOST_STAGES = 400
FEWEST_FAMILIES = 2 * GROUPS
EVIDENCE_ERROR = 0.6
_MOST_BATCHES = 32
_FUNNEL_STEPS = 120
_REPEATS = 0.15  # the share of draws that may equal the one before
_CHEAP_DRAW = 1e8  # of all chains; about a hundredth of a second


def begin(chains: Chains, rng: np.random.Generator) -> Run:
    """Draw from the prior, several times over if few draws have a likelihood."""
    target, n = chains.target, chains.plan.population
    batches: list[tuple[np.ndarray, Terms]] = []
    alive = 0
    while alive < n / 4 and len(batches) < _MOST_BATCHES:
        x = target.draw(rng, n)
        setting, terms = target.first(x, chains.evaluate)
        batches.append((x, terms))
        alive += int((np.isfinite(terms.at(1.0)) & np.isfinite(x).all(1)).sum())
    x = np.concatenate([x for x, _ in batches])
    terms = Terms(*map(np.concatenate, zip(*(terms for _, terms in batches), strict=True)))
    if not alive:
        raise InputError(target.why_impossible(terms))
    log_weights = np.where(np.isfinite(terms.at(1.0)) & np.isfinite(x).all(1), 0.0, -np.inf)
    picks = resample_groups(rng, log_weights, n)
    x, terms = x[picks], Terms(*(term[picks] for term in terms))
    # A group that had no living draw borrowed the others', and takes their estimate with them.
    evidence = _by_group(log_weights)
    evidence = np.where(np.isfinite(evidence), evidence, log_mean_exp(log_weights))
    evidence += log_mean_exp(log_weights) - log_mean_exp(evidence) + target.log_base_evidence
    d = target.size
    return Run(
        *(x, terms, setting, evidence, picks, x, terms, mixture.plain(x), columns.robust_sd(x)),
        funnel=no_funnel(d),
        bend=no_bend(d),
        scale=tuning.first_scale("gaussian", d),
        capacity=first_capacity(d),
        effective=min(alive, n),
        is_update=target.is_update,
    )


def _by_group(log_weights: np.ndarray) -> np.ndarray:
    return np.array([log_mean_exp(log_weights[group::GROUPS]) for group in range(GROUPS)])


def stage_steps(chains: Chains, run: Run) -> float:
    """The most steps that one stage may take. Warm-up leaves half of the cap to sampling."""
    left = chains.plan.work_cap / 2 - run.work
    return min(150.0 * run.care, left / 25 / chains.step_cost(run))


def temper(chains: Chains, run: Run, rng: np.random.Generator) -> None:
    """One stage."""
    share = 0.5 if run.care == 1 else 0.8
    spent = run.stage >= MOST_STAGES or run.work > chains.plan.work_cap
    beta = 1.0 if spent else next_beta(run.terms.likelihood, run.beta, share)
    betas = run.beta, beta
    with ThreadPoolExecutor(1) as pool:  # the host would otherwise only wait for the solves
        fitting = pool.submit(tuning.refit, run, rng, beta)
        setting, terms = chains.target.choose(run.setting, run.x, run.terms, betas, chains.evaluate)
    fitting.result()
    run.setting = setting
    run.family, run.stage = run.family[_reweight(run, terms, beta, rng)], run.stage + 1
    families = _families(run.family)
    if spent:
        run.fewest_families = 0.0
    if tuning.mix(chains, run, rng, stage_steps(chains, run)):
        run.family = np.arange(len(run.x))
    else:
        run.fewest_families = min(run.fewest_families, families)
    if beta == 1:
        # A small update cannot raise a mode from nothing, so it needs no search.
        run.phase = "settle" if run.is_update and run.stage <= 2 else "scout"


def change_setting(chains: Chains, run: Run, setting: Setting, rng: np.random.Generator) -> None:
    """Go over to another solver as to another temperature. Chains in a false mode die out."""
    if setting == run.setting:
        return
    terms = chains.evaluate(setting, run.x)
    if np.isfinite(terms.at(1.0)).any():
        families = _families(_reweight(run, terms, 1.0, rng))
        run.fewest_families = min(run.fewest_families, families)
        run.setting = setting


def _reweight(run: Run, terms: Terms, beta: float, rng: np.random.Generator) -> np.ndarray:
    """Resample the chains for these terms at this temperature. Returns their parents."""
    before = run.terms.at(run.beta)
    with np.errstate(invalid="ignore"):
        log_weights = np.where(np.isfinite(before), terms.at(beta) - before, -np.inf)
    gains = _by_group(log_weights)
    run.group_evidence = run.group_evidence + np.maximum(gains, gains.max() - 50)
    parents = resample_groups(rng, log_weights, len(run.x))
    run.x, run.terms = run.x[parents], Terms(*(term[parents] for term in terms))
    run.beta = beta
    return parents


def _families(ancestors: np.ndarray) -> float:
    return effective_size(np.unique(ancestors, return_counts=True)[1] / len(ancestors))


def evidence_error(run: Run) -> float:
    return float(np.std(run.group_evidence, ddof=1) / GROUPS**0.5)


def is_doubtful(run: Run) -> bool:
    return run.fewest_families < FEWEST_FAMILIES or evidence_error(run) > EVIDENCE_ERROR


def settle(chains: Chains, run: Run, rng: np.random.Generator) -> None:
    """Tune at the posterior until that stops paying, then freeze."""
    target, plan, best = chains.target, chains.plan, 0.0
    if not run.restarts:  # else the kept draws have chosen, which know better than the chains
        change_setting(chains, run, target.refine(run.setting, run.x, chains.evaluate), rng)
    earlier, first_step = [], run.step
    # Each parameter's tail is guarded in about one step of a hundred, so it fills slowly.
    fewest_steps, affordable = 4 * (target.size - 6), stage_steps(chains, run)
    for done in range(40):
        run.regrow = run.regrow or done < 2 - run.is_update
        tuning.refit(run, rng, fine=True)
        thin = int(np.clip(run.thin, 1, max(1, stage_steps(chains, run) // tuning.ROUND)))
        earlier.append(tuning.snapshot(run))
        tally, memory = tuning.adapt(chains, run, thin)
        rate = tuning.macro_rate(tally)
        is_tuned = rate < 1.1 * best or (run.is_update and rate > 0.5)
        # A slow spread shows only over several rounds, so look back over half of them.
        shifted = tuning.has_shifted(earlier[done // 2], tuning.snapshot(run))
        spreading = shifted or (done < 8 and tuning.is_uncovered(run))
        if run.funnel.share:  # each fit of its neck lets the chains go a little further in
            fewest_steps = max(fewest_steps, _FUNNEL_STEPS)
        spreading = spreading or run.step - first_step < min(fewest_steps, affordable)
        if (is_tuned and not spreading) or (done and run.work > 0.6 * plan.work_cap):
            break
        best = max(best, rate, 1e-9)
        run.thin = int(np.clip(round(thin * np.log(0.2) / np.log(memory)), 1, 2 * thin))
        tuning.strengthen(chains, run, tally)
    if plan.proposal in ("gaussian", "gradient"):
        if run.micro != plan.proposal:
            run.micro, run.scale = plan.proposal, tuning.first_scale(plan.proposal, target.size)
        run.funnel = no_funnel(target.size)
        for thin in (1, 1, 1, 1, 2):
            run.zeta = 1.0
            tally, memory = tuning.adapt(chains, run, thin)
        run.zeta = 1.0
    # Keep about four draws for each independent one.
    steps_to_forget = 2 * tuning.ROUND * thin / -np.log(memory)
    run.thin = 1 if plan.draws else int(np.clip(steps_to_forget / 4, 1, 64))
    run.thin = max(run.thin, _steps_to_move(tally, chains.step_cost(run)))


def _steps_to_move(tally: Tally, step_cost: float) -> int:
    """A repeated draw costs as much to keep and to judge as a new one, so cheap steps skip it."""
    stays = 1 - tally.accepted / (tally.micro_tries + tally.macro_tries)
    wanted = np.ceil(np.log(_REPEATS) / np.log(np.clip(stays, 0.01, 0.99)))
    return int(np.clip(min(wanted, _CHEAP_DRAW / step_cost), 1, 3))
