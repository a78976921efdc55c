"""One fit, from its table to its result, with the second tries that it may need."""

import functools
from dataclasses import dataclass, replace
from typing import Any

from jmmc._compile import fallbacks
from jmmc._errors import InputError
from jmmc._inference import judging, pooling, recording, updating
from jmmc._inference.completing import result_of
from jmmc._inference.request import Request
from jmmc._model.definition import Problem
from jmmc._model.derived import Derived
from jmmc._model.outputs import Outputs
from jmmc._progress import Progress
from jmmc._results.record import Record
from jmmc._results.result import Result
from jmmc._sampling.subjects.driver import PopulationSampler
from jmmc._targets import plain_check
from jmmc._targets.ode import OdeTarget
from jmmc._targets.plain_check import Mismatch
from jmmc._targets.population import PopulationTarget
from jmmc._targets.predictive import predicted
from jmmc._targets.survival import event_times
from jmmc._verdict.chaos import work_share

_MOST_AT_ONCE = 40  # parameters that one move can take, should moves by subject fail
_MOST_CLIMBED = 500  # parameters, whose curvature is a dense matrix
_FELL_BACK = (
    "So jmmc fitted without its own compiler and its other shortcuts, and does without them for "
    "the rest of this process, which is slower. JMMC_COMPILER=plain starts that way. Please "
    "report the model."
)
_STILL_WRONG = (
    "That is without any of jmmc's shortcuts, so XLA may compile this model wrongly. Try another "
    "version of JAX, or write the model's functions in another way."
)


class _Miscompiled(Exception):
    """Its argument is the `Mismatch`."""


@dataclass(frozen=True)
class Fitting:
    problem: Problem
    request: Request
    earlier: Record | None
    by: str | None
    options: dict[str, Any]  # the likelihood and the precision
    hints: Any
    notes: list[str]
    progress: Progress

    def result(self) -> Result:
        """A fit whose compiled likelihood proves wrong is done again, compiled plainly."""
        try:
            return self._by_either_sampler()
        except _Miscompiled as error:
            note = f"{error.args[0]} {_FELL_BACK}"
            fallbacks.distrust_shortcuts(note)
        problem = self.problem._replace(traced=self.problem.model.trace())
        request = self.request.for_second_try("plain")
        plain = replace(self, problem=problem, request=request, notes=[*self.notes, note])
        return plain._by_either_sampler()

    def _by_either_sampler(self) -> Result:
        run, problem, use_filter = self, self.problem, self.options["likelihood"] == "filter"
        if not use_filter and self.request.moves_by_subject(problem):
            notes = self.notes + updating.afresh(self.earlier, problem.table)
            run, population = replace(self, earlier=None, notes=notes), PopulationTarget(problem)
            result = run._posterior(population)
            is_final = result.ok or self.request.draws or self.request.deadline.has_passed
            is_final = is_final or self.request.is_approximate
            if is_final or population.size > _MOST_AT_ONCE:
                return result
            run = replace(run, request=self.request.for_second_try("joint"))
        return run._posterior(
            OdeTarget(problem, use_filter, self.options["precision"] == "float32")
        )

    def _posterior(self, target: OdeTarget) -> Result:
        problem, request, earlier = self.problem, self.request, self.earlier
        table, derived = problem.table, Derived(problem)
        Outputs(problem.model)  # which checks them before the work begins
        identity = {"data": table.fingerprint(), "solver": problem.model.options.summary()}
        identity |= self.options | {"start": str(earlier and earlier.log_evidence)}
        request.check_memory(request.chains or 64, target.n_values)
        if request.is_approximate and target.size > _MOST_CLIMBED and not target.is_by_subject:
            raise InputError(
                f"The model has {target.size:,} parameters, counting each subject's, and "
                f"approximate takes at most {_MOST_CLIMBED}. Use fit, with seconds= if it must end."
            )
        start = updating.start_of(earlier, table, target.shapes, self.options["likelihood"])
        target.prepare(start, self.hints)
        share = work_share(target.prior_sensitivity)
        sampler = request.sampler(target, identity, self.progress, share)
        if not request.is_approximate:
            sampler.prepare()
        failures = _heeded(plain_check.at_the_prior(target))
        occasions = dict.fromkeys(problem.model.per_occasion, table.occasions)
        names = recording.names_of(target, table.labels.tolist(), occasions)
        if request.is_approximate:
            judged = judging.of_approximation(
                sampler, sampler.run(until=sampler.after_finding), names
            )
        elif isinstance(sampler, PopulationSampler):
            judged = pooling.of_population(sampler, names)
        else:
            judged = judging.of_chains(sampler, sampler.run(), names)
        if judged.solves and not failures:
            is_stiff = judged.setting.kind == "stiff"
            failures = _heeded(plain_check.at_the_posterior(target, judged.points, is_stiff))
        record = recording.of_run(sampler, judged, table.labels.tolist())
        record.warnings += failures + updating.inherited_warnings(earlier)
        record = recording.with_table(record, problem, self.by, self.notes, **self.options)
        setting = target.for_predicting(judged.setting)
        predict = predicted(target, problem, setting, record.draws)
        more = [event_times(target, problem, setting, record.draws)]
        if isinstance(sampler, PopulationSampler) and judged.runs:
            more.append(functools.partial(sampler.by_subject, judged.draws, judged.runs))
        return result_of(record, problem, target, derived, predict, more)


def _heeded(mismatch: Mismatch | None) -> list[str]:
    """A failure for the verdict, if there is no plainer way left to fall back on."""
    if mismatch and not fallbacks.is_plain():
        raise _Miscompiled(mismatch)
    return [f"{mismatch} {_STILL_WRONG}"] if mismatch else []
