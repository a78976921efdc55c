"""The tables that a result shows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jmmc._results import population
from jmmc._results.modes import BEST_FITS, Modes
from jmmc._results.record import Record, scalar_names

_FORMATS = {"mcse": ".2g", "ess": ".0f", "least ess": ".0f", "nested_r_hat": ".3f"}
_MOST_MODES = 4  # that are shown side by side
_MOST_LISTED = 12  # rows for the subjects' own parameters


def shown(record: Record, summary: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """As text. Plain R-hat needs long chains, so the one that the verdict uses takes its place."""
    summary = summary.drop(columns="r_hat", errors="ignore")
    if "nested_r_hat" in record.extras:
        summary = summary.assign(nested_r_hat=record.extras["nested_r_hat"])
    shared, brief = (
        table.apply(lambda column: column.map(_formatter(column.name))).rename_axis(None)
        for table in _shared_and_brief(record, summary)
    )
    return shared, brief


def by_mode(record: Record) -> pd.DataFrame:
    """As text, the mean and the sd of each shared quantity in each mode. Empty if there is one."""
    if len(record.extras.get(BEST_FITS, ())) < 2:
        return pd.DataFrame()
    modes, table = Modes(record), {}
    quantities = zip(record.names(), record.columns(), record.is_own(), strict=True)
    shared = {name: np.ravel(x) for name, x, is_own in quantities if not is_own}
    for mode, share in enumerate(modes.shares[:_MOST_MODES]):
        own = {name: x[modes.labels == mode] for name, x in shared.items()}
        title = f"mode {mode}: {share:.1%}"
        table[title] = {name: f"{x.mean():.4g} ({x.std():.2g})" for name, x in own.items()}
    return pd.DataFrame(table)


def shrinkage(record: Record) -> pd.DataFrame:
    """As text."""
    table = population.shrinkage(record).rename_axis(None)
    return table.map("{:.3g}".format).assign(shrinkage=table.shrinkage.map("{:.0%}".format))


def _formatter(name: Any) -> Callable[[float], str]:
    form = _FORMATS.get(name, ".4g")
    return lambda x: "" if name == "nested_r_hat" and np.isnan(x) else format(x, form)


def evidence(record: Record) -> str:
    if record.log_evidence is None:
        return ""
    if record.warnings:
        return f"Log evidence: perhaps {record.log_evidence:.0f}, with an unknown error"
    return f"Log evidence: {record.log_evidence:.3f} +/- {record.log_evidence_error:.3f}"


def _shared_and_brief(record: Record, summary: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Shared parameters first. Many subjects get only a row for each of their parameters."""
    owners, is_own = record.owners(), record.is_own()
    if is_own.sum() <= _MOST_LISTED:
        return pd.concat([summary[~is_own], summary[is_own]]), pd.DataFrame()
    rows = {}
    for name in record.per_experiment:
        shapes, occasions = {name: record.draws[name].shape[3:]}, record.occasions()
        kinds = scalar_names(shapes, occasions, occasions.get(name, ()))
        for i, kind in enumerate(kinds):
            own = summary[owners == name][i :: len(kinds)]
            ess = own.get("ess", pd.Series(np.nan))  # a run that was cut short has none
            low, middle, high = np.quantile(own["mean"], [0, 0.5, 1])
            rows[kind] = low, middle, high, own["sd"].median(), ess.min()
    columns = ["lowest", "median", "highest", "usual sd", "least ess"]
    return summary[~is_own], pd.DataFrame.from_dict(rows, orient="index", columns=columns)
