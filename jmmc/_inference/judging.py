"""Stage 5: judge what a run has come to, whether it has finished or was cut short."""

from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling import answer, stopping
from jmmc._sampling.block import RECORDS
from jmmc._sampling.driver import Sampler
from jmmc._sampling.state import State
from jmmc._sampling.status import stage_of
from jmmc._sampling.target import Evaluate, Setting
from jmmc._sampling.weights import effective_size, normalised
from jmmc._targets.examination import Examination, examine
from jmmc._targets.ode import OdeTarget
from jmmc._targets.population import PopulationTarget
from jmmc._verdict import importance, judge, warmup
from jmmc._verdict.facts import Facts, Failure, Finding

_FEWEST_DRAWS = RECORDS // 3  # in each chain, that say more than the chains' positions do
_EXAMINED = 256  # points of an approximation


class Judged(NamedTuple):
    state: State
    draws: np.ndarray  # (chains, draws, parameters + 1); the last is the log density
    points: np.ndarray  # a few independent draws, in the chains' coordinates
    setting: Setting
    findings: list[Finding]
    evidence: tuple[float, float] | None
    diagnostics: dict[str, np.ndarray]
    solves: Examination | None = None  # None if there is no ODE, or no point in an audit
    runs: tuple[State, ...] = ()  # that kept the draws; several, if modes were sampled apart


def of_chains(sampler: Sampler, state: State, names: list[str]) -> Judged:
    chains, target, draws = sampler.chains, sampler.chains.target, state.draws.store
    is_done = state.phase == "done"
    if not is_done and (state.phase != "sample" or state.draws.kept < _FEWEST_DRAWS):
        return _unfinished(sampler, state)
    review, is_fixed = sampler.review(draws), bool(chains.strategy.draws)
    is_costly = not is_fixed and stopping.is_costly(chains, state, review)
    facts = Facts(
        names,
        review.diagnostics,
        is_fixed,
        is_costly=is_costly,
        is_own=target.is_own if isinstance(target, PopulationTarget) else None,
        state=state,
        log_density=draws[..., -1],
    )
    findings = list[Finding]()
    has_enough = review.suffices if is_costly else review.passes
    if is_done or (has_enough and not is_fixed):
        evaluate = chains.evaluator(state.tuning)
        facts = facts._replace(
            solves=_examined(target, state.ensemble.setting, state.ensemble.x, draws, evaluate),
            hints=chains.hint_levels(state) if len(target.hints) else facts.hints,
        )
    else:
        missing = f"It has only {state.draws.kept} draws a chain, and not every check was made."
        findings.append(_cut_short(sampler, state, missing))
    evidence = sampler.evidence(state)
    findings += judge(facts._replace(evidence=evidence))
    figures = "mcse", "ess", "r_hat", "nested_r_hat"
    diagnostics = {name: getattr(review.diagnostics, name)[:-1] for name in figures}
    x, _, setting, _ = state.ensemble
    return Judged(state, draws, x, setting, findings, evidence, diagnostics, facts.solves, (state,))


def of_approximation(sampler: Sampler, state: State, names: list[str]) -> Judged:
    chains = sampler.chains
    if state.phase == "find" or chains.deadline.has_passed:
        return _unfinished(sampler, state)
    found = sampler.approximated(state)
    judged = _of_answer(sampler, state, found)
    if found.log_weights is None:
        failure = f"These are only {found.description}. {importance.FIT}"
        return judged._replace(findings=[Failure(failure)])
    findings = [*importance.check(found.log_weights, found.fewest_effective)]
    findings += warmup.unconfirmed(state.search.climbs, found.log_density)
    if any(isinstance(finding, Failure) for finding in findings):
        return judged._replace(findings=findings)

    def evaluate(setting: Setting, x: np.ndarray) -> Any:
        return chains.look(state, setting)(x)[0]

    solves = _examined(chains.target, found.setting, judged.points, judged.draws, evaluate)
    findings += judge(Facts(names, None, False, solves=solves))
    return judged._replace(findings=findings, solves=solves)


def _unfinished(sampler: Sampler, state: State) -> Judged:
    state, found = sampler.best_so_far(state)
    missing = f"The draws are only {found.description}, and nothing has checked them."
    return _of_answer(sampler, state, found)._replace(
        findings=[_cut_short(sampler, state, missing)]
    )


def _of_answer(sampler: Sampler, state: State, found: answer.Answer) -> Judged:
    values = sampler.chains.target.values(found.x)[0]
    draws = np.asfortranarray(np.column_stack([values, found.log_density])[None])
    evidence, diagnostics = None, {}
    if found.log_evidence is not None:
        evidence = found.log_evidence, np.inf
    if evidence and found.log_weights is not None:
        size = effective_size(normalised(found.log_weights))
        evidence = evidence[0], float(np.sqrt(max(1 / size - 1 / len(found.log_weights), 0)))
        size = 1 / (1 / size + 1 / len(values))  # resampling adds at most this much noise
        with np.errstate(all="ignore"):
            diagnostics = {"mcse": values.std(0) / size**0.5, "ess": np.full(len(values.T), size)}
    return Judged(state, draws, found.x[:_EXAMINED], found.setting, [], evidence, diagnostics)


def _examined(
    target: Any, setting: Setting, x: np.ndarray, draws: np.ndarray, evaluate: Evaluate
) -> Examination | None:
    return examine(target, setting, x, draws, evaluate) if isinstance(target, OdeTarget) else None


def _cut_short(sampler: Sampler, state: State, missing: str) -> Failure:
    deadline = sampler.chains.deadline
    cause = "Ctrl-C" if deadline.was_interrupted else f"the limit of {deadline.seconds:g} seconds"
    remedy = "Repeat the call with the same checkpoint to go on from here."
    if not sampler.has_checkpoint:
        remedy = "Allow more seconds= (--seconds). With checkpoint= a later call goes on from here."
    return Failure(
        f"The run was cut short by {cause}, at the stage '{stage_of(state)}'. {missing} {remedy}"
    )
