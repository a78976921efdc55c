"""A study's measurements as a table with a column for each observable, and their noise laws."""

import collections
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

from jmmc._petab.columns import Columns
from jmmc._petab.evaluation import Values
from jmmc._petab.priors import log_laplace
from jmmc._petab.study import Measurement, Observable, Study

EXPERIMENT = "experimentId"
Row = tuple[str, float, int]  # the experiment, the time, and the number of the replicate


def by_row(measurements: list[Measurement]) -> dict[str, dict[Row, Measurement]]:
    """For each observable. Different ones share rows."""
    found, counts = collections.defaultdict[str, Any](dict), collections.Counter[Any]()
    for each in measurements:
        found[each.observable][each.experiment, each.time, counts[each[:3]]] = each
        counts[each[:3]] += 1
    return dict(found)


def overridden(
    study: Study, name: str, rows: dict[Row, Measurement], columns: Columns
) -> Observable:
    """An observable whose placeholders have given way to what the measurements put there."""
    observable, found = study.observables[name], {}
    for i, x in enumerate(observable.placeholders):
        label = str(x) if name in str(x) else f"{x} of {name}"
        own = {row: each.overrides[i] for row, each in rows.items()}
        usual = {row[0]: value for row, value in own.items()}
        if all(value == usual[row[0]] for row, value in own.items()):
            everywhere = dict.fromkeys(study.experiments, next(iter(own.values()))) | usual
            found[x] = columns.chosen(label, everywhere)
        else:
            found[x] = columns.chosen(label, own, "row")
    formula, noise = observable.formula.xreplace(found), observable.noise.xreplace(found)
    return observable._replace(formula=formula, noise=noise)


def law_of(observable: Observable, values: Values) -> Any:
    mean, scale = values(observable.formula), values(observable.noise)
    is_normal = observable.law == "normal"
    if observable.log_of_base is None:
        return (dist.Normal if is_normal else dist.Laplace)(mean, scale)
    return (dist.LogNormal if is_normal else log_laplace)(
        jnp.log(mean), scale * observable.log_of_base
    )


def table_of(
    study: Study, measured: dict[str, dict[Row, Measurement]], columns: Columns
) -> pd.DataFrame:
    """Where experiments start at different times, each has a row at its start."""
    starts = {(label, each.start, 0) for label, each in study.experiments.items()}
    rows = {row for each in measured.values() for row in each}
    order = sorted(rows | starts if len({row[1] for row in starts}) > 1 else rows)
    table: dict[str, list[Any]] = {EXPERIMENT: [row[0] for row in order]}
    table["time"] = [row[1] for row in order]
    for name, own in measured.items():
        table[name] = [own[row].value if row in own else np.nan for row in order]
    for name, values in columns.values.items():
        table[name] = [values.get(row, values.get(row[0], np.nan)) for row in order]
    return pd.DataFrame(table).iloc[:, int(len(study.experiments) == 1) :]
