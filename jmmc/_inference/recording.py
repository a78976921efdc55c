"""Write down all that the result of a run holds."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jmmc._data.table import Table
from jmmc._inference.belonging import reading_of
from jmmc._inference.judging import Judged
from jmmc._match.matcher import Matched, Matcher
from jmmc._model.definition import Problem
from jmmc._model.outputs import Outputs
from jmmc._model.priors import split
from jmmc._results.combinations import NOTE, Combinations
from jmmc._results.modes import BEST_FITS, Modes
from jmmc._results.record import Record, scalar_names
from jmmc._results.result import library_versions
from jmmc._sampling.driver import Sampler
from jmmc._sampling.state import State
from jmmc._sampling.target import Target
from jmmc._targets.examination import described
from jmmc._targets.ode import OdeTarget
from jmmc._targets.population import PopulationTarget
from jmmc._targets.priors import PriorTarget
from jmmc._verdict import matching, priors
from jmmc._verdict.facts import Failure, Finding, Marginals

_MOST_RIDGES = 3  # in a note
_CANDIDATES, _PEAKS = 64, 192  # for the best fits: the highest draws of each mode, and climbs
_PRIOR_DRAWS, _PRIOR_VALUES = (256, 2048), 2**18  # that a result keeps: fewer, of many parameters


def names_of(target: Target, labels: Any = (), occasions: Any = ()) -> list[str]:
    return scalar_names(target.shapes, _local(target), labels, occasions)


def of_run(sampler: Sampler, judged: Judged, labels: Any = ()) -> Record:
    target, draws, findings = sampler.chains.target, judged.draws, list(judged.findings)
    diagnostics, info = dict(judged.diagnostics), _run_info(sampler, judged.state)
    extras = {k: diagnostics.pop(k) for k in ["nested_r_hat"] if k in diagnostics}
    evidence = judged.evidence if isinstance(target, PriorTarget) else None
    if isinstance(target, PriorTarget):
        count = int(np.clip(_PRIOR_VALUES // target.n_values, *_PRIOR_DRAWS))
        extras["prior"] = target.prior_draws(np.random.default_rng(0), count)[1]
        if "r_hat" in diagnostics or judged.solves:  # rough draws say nothing sure of the priors
            findings += _on_the_priors(_marginals(target, draws, extras["prior"], labels))
        ranges = zip(names_of(target, labels), target.ranges(), strict=True)
        info |= {"flat": flat} if (flat := [name for name, x in ranges if x.is_flat]) else {}
    if isinstance(target, OdeTarget):
        solver = described(target.solvers.options, target.for_predicting(judged.setting))
        error = judged.solves.error if judged.solves else None
        info |= {"method": "fit", "solver": solver, "solver_error": error}
        extras |= {"diffusion": target.data.diffusion} if target.use_filter else {}
    if isinstance(target, PopulationTarget) and judged.state.draws.kept:
        findings += _population_notes(judged.state, evidence)
    if evidence and any(isinstance(finding, Failure) for finding in findings):
        evidence = evidence[0], np.inf  # chains that missed something cannot know by how much
    record = Record(
        draws=split(draws[..., :-1], target.shapes),
        **_sorted(findings),
        log_evidence=evidence[0] if evidence else None,
        log_evidence_error=evidence[1] if evidence else None,
        info=info,
        diagnostics=diagnostics,
        stats={"lp": draws[..., -1]},
        labels=list(labels),
        per_experiment=_local(target),
        extras=extras,
    )
    return _with_modes(record, target, judged.state)


def _local(target: Target) -> list[str]:
    return list(target.space.local) if isinstance(target, PriorTarget) else []


def _marginals(target: PriorTarget, draws: np.ndarray, prior: np.ndarray, labels: Any) -> Marginals:
    """That a subject's own data say little is no news, so a population's are of θ alone."""
    names, ranges, k = names_of(target, labels), target.ranges(), np.arange(target.n_values)
    k = k[~target.is_own] if isinstance(target, PopulationTarget) else k
    some = np.concatenate(draws[:, :: max(1, draws[..., 0].size // 4096), k])
    return Marginals([names[i] for i in k], some, prior[:, k], [ranges[i] for i in k])


def _on_the_priors(marginals: Marginals) -> list[Finding]:
    if not marginals.names:
        return []
    found = Combinations(*marginals[:3])
    ridges = found.ridges()
    said = " ".join(map(found.sentence, ridges[:_MOST_RIDGES]))
    said += " result.combinations() has more." * (len(ridges) > _MOST_RIDGES)
    ties = [[name for name in each.exponents if name in found.loose()] for each in ridges]
    return [Finding(NOTE + said)] * bool(ridges) + [*priors.notes(marginals, ties)]


def _with_modes(record: Record, target: Target, state: State) -> Record:
    """Keep the best fit in each mode, among the highest draws and the climbs' peaks."""
    modes, climbs = Modes(record), state.search.climbs
    rows = modes.highest_draws(_CANDIDATES)
    x, levels = target.positions(modes.values_at(rows)), modes.log_density_at(rows)
    peaks = np.argsort(-np.nan_to_num(climbs.log_density, nan=-np.inf))[:_PEAKS]
    if len(peaks) and not isinstance(target, PopulationTarget):  # whose peaks are of θ alone
        x, levels = (
            np.concatenate([x, climbs.x[peaks]]),
            np.append(levels, climbs.log_density[peaks]),
        )
    values, log_prior = target.values(x)
    with np.errstate(invalid="ignore"):
        record.extras[BEST_FITS] = modes.best_of(np.column_stack([levels - log_prior, values]))
    if len(modes.shares) > 1:
        shares = ", ".join(f"{share:.1%}" for share in modes.shares[:8])
        record.notes.append(
            f"The posterior has {len(modes.shares)} separate modes, with shares of {shares}"
            f"{' and less' if len(modes.shares) > 8 else ''}. A mean over all draws may lie "
            "between them, where no draw is. result.modes has the best fit in each."
        )
    return record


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
        info=record.info
        | clock_of(table)
        | {"by": by}
        | reading_of(problem.model)
        | kinds_of(problem)
        | info,
        extras=record.extras
        | {"origin": problem.rows.origin}
        | doses_of(problem)
        | _resets_of(table),
    )


def kinds_of(problem: Problem) -> dict[str, Any]:
    """What figures and later predictions must know of the columns."""
    model, traced, table, _ = problem
    covariates = {name: values.tolist() for name, values in table.inputs.items()}
    for name, texts in model.categories.items():
        covariates[name] = [str(texts[int(code)]) for code in covariates[name]]
    found = {
        "unmeasured": [name for name, law in traced.laws.items() if not law.is_measurement],
        "outputs": Outputs(model).names,
        "occasion": table.occasion_name,
        "occasions": table.occasions,
        "per_occasion": list(model.per_occasion),
        "effects": {name: list(model.space.free[name]) for name in model.space.local},
        "covariates": covariates | table.covariates,
    }
    return {name: value for name, value in found.items() if value}


def _resets_of(table: Table) -> dict[str, np.ndarray]:
    """The experiment and the time of each return to the initial state."""
    restarts = table.history.restarts if table.history else None
    if restarts is None or not (is_reset := restarts.evid >= 3).any():
        return {}
    return {"resets": restarts[is_reset][["experiment", "time"]].to_numpy(float)}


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


def _run_info(sampler: Sampler, state: State) -> dict[str, Any]:
    chains, tally, legs = sampler.chains, state.draws.tally, state.legs
    chains.spent()
    solves = state.counters.solves if state.phase == "done" else chains.counters.solves
    return _common_info("sample", chains.strategy.seed) | {
        "strategy": chains.strategy.described(),
        "compiler": "llvm" if chains.target.speed > 1 else "xla",
        "climbs": len(state.search.climbs.x),
        "witness_beta": legs.witness_beta,
        "bridges": legs.bridges,
        "stages": legs.stages or state.tempering.stage,
        "flow": state.settling.wants_flow,
        "micro": state.tuning.micro,
        "zeta": state.tuning.zeta,
        "acceptance": tally.accepted / tally.tries if tally.tries else None,
        "thin": state.tuning.thin,
        "solves": solves,
        "warmup_solves": state.draws.warmup_solves or solves,
        "failed_solves": int(tally.failed),
    }
