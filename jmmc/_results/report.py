"""A result as HTML. The templates escape all that they are given, so a name stays text."""

import base64
import functools
from dataclasses import replace
from typing import Any

import jinja2
import pandas as pd

from jmmc._results import findings, population, tables
from jmmc._results.combinations import NOTE
from jmmc._results.record import Record
from jmmc._results.survival import event_columns
from jmmc._results.visual_check import can_correct

_MOST_ROWS = 20  # of a prediction, in a notebook


def figures_of(record: Record) -> list[str]:
    """Those that this result has the makings of, in the report's order."""
    is_population, has_values = population.has_diagnostics(record), bool(record.measured())
    has_older_check = any(name.startswith("visual check") for name in record.extras)
    has = {
        "survival": bool(event_columns(record)),
        "predictive": has_values and ("quantiles" in record.extras or "outputs" in record.extras),
        "outputs": "output quantiles" in record.extras,
        "goodness": has_values and is_population,
        "visual check": has_values and (is_population or has_older_check),
        "corrected check": has_values and is_population and _needs_correction(record),
        "effects": is_population and bool(population.covariates(record)),
        "residuals": has_values and bool(record.replicated) and not is_population,
        "marginals": True,
        "pairs": has_pairs(record),
    }
    return [name for name in has if has[name]]


def _needs_correction(record: Record) -> bool:
    """Whether the study has doses, and every column can be scaled by its prediction."""
    return "doses" in record.extras and all(can_correct(record, k) for k in record.measured())


def has_pairs(record: Record) -> bool:
    shared = [record.draws[k] for k in record.parameter_shapes() if k not in record.per_experiment]
    return sum(x[0, 0].size for x in shared) > 1


def page(record: Record, summary: pd.DataFrame, figures: dict[str, bytes]) -> bytes:
    images = {name: base64.b64encode(figures[name]).decode() for name in figures_of(record)}
    shrinkage = tables.shrinkage(record) if population.has_diagnostics(record) else None
    more = {"images": images, "shrinkage": shrinkage, "findings": findings.sentences(record)}
    if more["findings"]:  # which say the same
        record = replace(record, notes=[x for x in record.notes if not x.startswith(NOTE)])
    return _rendered("report", _facts(record, summary), **more).encode()


def fragment(record: Record, summary: pd.DataFrame) -> str:
    return _rendered("result", _facts(record, summary))


def prediction(summary: pd.DataFrame, remarks: list[str]) -> str:
    table = summary[:_MOST_ROWS].map(lambda x: f"{x:.4g}" if isinstance(x, float) else str(x))
    more = [f"summary() has all {len(summary):,} rows."] * (len(summary) > _MOST_ROWS)
    return _rendered("prediction", {}, table=table, remarks=remarks + more)


def _facts(record: Record, summary: pd.DataFrame) -> dict[str, Any]:
    table, brief = tables.shown(record, summary)
    has_data = bool(record.observed)  # then the first note says what was read
    return {
        "record": record,
        "table": table,
        "brief": brief,
        "by_mode": tables.by_mode(record),
        "evidence": tables.evidence(record),
        "read": record.notes[:has_data],
        "notes": record.notes[has_data:],
        "shape": next(iter(record.draws.values())).shape,
    }


def _rendered(name: str, facts: dict[str, Any], **more: Any) -> str:
    return _templates().get_template(f"{name}.html").render(facts | more)


@functools.cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("jmmc._results"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
