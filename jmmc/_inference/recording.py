"""Judge a finished run, and write down all that its result holds."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jmmc._data.table import Table
from jmmc._inference.belonging import reading_of
from jmmc._match.matcher import Matched, Matcher
from jmmc._model.definition import Problem
from jmmc._model.priors import split
from jmmc._results.record import Record, scalar_names
from jmmc._results.result import library_versions
from jmmc._sampling.driver import Sampler
from jmmc._sampling.state import State
from jmmc._targets.examination import examine
from jmmc._targets.ode import OdeTarget
from jmmc._targets.population import PopulationTarget
from jmmc._targets.priors import PriorTarget
from jmmc._verdict import judge, matching, priors
from jmmc._verdict.facts import Facts, Failure, Finding, Marginals

_PRIOR_DRAWS, _PRIOR_VALUES = (256, 2048), 2**18  # that a result keeps: fewer, of many parameters


def of_chains(sampler: Sampler, state: State, labels: Any = ()) -> Record:
    target, plan, draws = sampler.chains.target, sampler.chains.plan, state.draws.store
    local = target.space.local if isinstance(target, PriorTarget) else []
    names, found = scalar_names(target.shapes, local, labels), sampler.review(draws).diagnostics
    marginals, solves, info = None, None, _run_info(state, plan.seed)
    extras = {"nested_r_hat": found.nested_r_hat[:-1]}
    is_own = target.is_own if isinstance(target, PopulationTarget) else None
    if isinstance(target, PriorTarget):
        count = int(np.clip(_PRIOR_VALUES // target.n_values, *_PRIOR_DRAWS))
        extras["prior"] = prior = target.prior_draws(np.random.default_rng(0), count)[1]
        # That a subject's data say little is no news.
        k = np.arange(target.n_values) if is_own is None else np.flatnonzero(~is_own)
        some, ranges = draws[:, :: max(1, draws[..., 0].size // 4096), k], target.ranges()
        marginals = Marginals(
            [names[i] for i in k], np.concatenate(some), prior[:, k], [ranges[i] for i in k]
        )
    if isinstance(target, OdeTarget):
        solves = examine(target, state, sampler.chains.evaluator(state.tuning))
        info |= {"method": "fit", "solver": solves.solver, "solver_error": solves.error}
        extras |= {"diffusion": target.data.diffusion} if target.use_filter else {}
    evidence = sampler.evidence(state)
    facts = Facts(
        names, found, bool(plan.draws), state.tempering, evidence, marginals, solves, is_own
    )._replace(exploration=state.exploration)
    if len(target.hints):
        facts = facts._replace(heights=(sampler.chains.hint_heights(state).max(1), draws[..., -1]))
    findings = judge(facts) + ([] if is_own is None else _population_notes(state, evidence))
    if evidence and any(isinstance(finding, Failure) for finding in findings):
        evidence = evidence[0], np.inf  # chains that missed something cannot know by how much
    return Record(
        draws=split(draws[..., :-1], target.shapes),
        **_sorted(findings),
        log_evidence=evidence[0] if marginals and evidence else None,
        log_evidence_error=evidence[1] if marginals and evidence else None,
        info=info,
        diagnostics={name: getattr(found, name)[:-1] for name in ("mcse", "ess", "r_hat")},
        stats={"lp": draws[..., -1]},
        labels=list(labels),
        per_experiment=list(local),
        extras=extras,
    )


def _population_notes(state: State, evidence: Any) -> list[Finding]:
    notes = []
    if state.tuning.thin > 1:
        notes += [f"To spare memory, one sweep of the subjects in {state.tuning.thin} was kept."]
    if evidence is None:
        notes += ["There is no evidence: these draws cannot give it with a small, known error."]
    return list(map(Finding, notes))


def of_match(matcher: Matcher, found: Matched, seed: int) -> Record:
    target, names = matcher.target, scalar_names(matcher.target.shapes)
    notes = priors.notes(Marginals(names, found.values, matcher.prior, target.ranges()))
    info = _common_info("match", seed) | {f"distance_{k}": v for k, v in found.distances.items()}
    info["undetermined"] = np.array(names)[priors.uninformed(found.values, matcher.prior)].tolist()
    return Record(
        draws=split(found.values[found.picks][None], target.shapes),
        **_sorted([*matching.check(found), *notes]),
        log_evidence=None,
        log_evidence_error=None,
        info=info | {"solves": matcher.simulator.solves},
        diagnostics={},
        stats={"log_prior": found.log_prior[found.picks][None]},
        extras=found.extras,
    )


def with_table(
    record: Record, problem: Problem, by: str | None, doubts: list[str], **info: Any
) -> Record:
    table = problem.table
    return dataclasses.replace(
        record,
        notes=[table.report, *doubts, *record.notes],
        # Copies, as a table's columns may be the user's own arrays.
        observed={name: column.copy() for name, column in table.values.items()},
        constants={"experiment": table.experiment} | table.constants(),
        labels=table.labels.tolist(),
        info=record.info | clock_of(table) | {"by": by} | reading_of(problem.model) | info,
        extras=record.extras | {"origin": problem.rows.origin} | doses_of(problem),
    )


def clock_of(table: Table) -> dict[str, Any]:
    if (first := table.first_date) is None:
        return {"time_label": table.time_name, "first_date": None, "time_unit": table.time_unit}
    return {
        "time_label": f"{table.time_unit} since {first.local:%Y-%m-%d}",
        "first_date": first.utc.isoformat(),
        "utc_offset": first.offset,
        "time_unit": table.time_unit,
    }


def doses_of(problem: Problem) -> dict[str, np.ndarray]:
    """The experiment and the time of each dose that a figure can mark."""
    table, times = problem.table, problem.traced.dose_times
    pairs = [(i, time) for i in range(len(table.labels)) for time in times]
    found = table.history.doses[["experiment", "time"]].to_numpy(float) if table.history else pairs
    return {"doses": np.array(found)} if len(found) else {}


def _sorted(findings: Iterable[Finding]) -> dict[str, Any]:
    lists: dict[str, list[str]] = {"warnings": [], "notes": []}
    for finding in findings:
        lists["warnings" if isinstance(finding, Failure) else "notes"].append(str(finding))
    return lists


def _common_info(method: str, seed: int) -> dict[str, Any]:
    devices = {"devices": jax.device_count(), "processes": jax.process_count()}
    return {"method": method, "seed": seed, **devices, "versions": dict(library_versions())}


def _run_info(state: State, seed: int) -> dict[str, Any]:
    tally = state.draws.tally
    return _common_info("sample", seed) | {
        "micro": state.tuning.micro,
        "zeta": state.tuning.zeta,
        "acceptance": tally.accepted / tally.tries,
        "thin": state.tuning.thin,
        "stages": state.tempering.stage,
        "solves": state.counters.solves,
        "warmup_solves": state.draws.warmup_solves,
        "failed_solves": int(tally.failed),
    }
