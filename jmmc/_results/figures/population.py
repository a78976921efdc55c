"""A population's figures: goodness of fit, effects, the visual check, and survival."""

from typing import Any

import numpy as np
import pandas as pd

from jmmc._errors import InputError
from jmmc._results import population
from jmmc._results import survival as curves
from jmmc._results.figures.base import (
    BLUE,
    INK,
    MOST_POINTS,
    RED,
    Figure,
    legend,
    log_scale,
    panels,
    picked,
    titled,
)
from jmmc._results.record import Record
from jmmc._results.visual_check import PERCENTILES
from jmmc._results.visual_check import visual_check as percentiles

_MOST_EFFECTS, _MOST_COVARIATES = 10, 6
_FEW_VALUES = 4  # of a numeric covariate that is drawn as categories
_TREND_BINS, _ROWS_EACH = 12, 20
_DECADES = 100  # a ratio of values, beyond which the report's axes are logarithmic


def goodness(record: Record, columns: Any = None, log: bool | None = None) -> Figure:
    table, names = population.residuals(record), _measured(record, columns)
    figure, axes = panels(4 * len(names), 4, (2.9, 2.9))
    for i, name in enumerate(names):
        own, row = table[table.column == name], axes[4 * i : 4 * i + 4]
        is_log = _is_wide(own.value) if log is None else log
        for axis, x, label in zip(
            row[:2], (own.pred, own.ipred), ("population", "individual"), strict=True
        ):
            _scatter(axis, x, own.value, f"{label} prediction", name)
            ends = own.value[own.value > 0 if is_log else slice(None)].agg(["min", "max"])
            axis.plot(ends, ends, color=BLUE, lw=1)
            if is_log:
                log_scale(axis, "xy")
        for axis, x, label in zip(
            row[2:],
            (own.time, own.pred),
            (_time_label(record), "population prediction"),
            strict=True,
        ):
            _scatter(axis, x, own.npde, label, f"NPDE of {name}")
            axis.axhspan(-1.96, 1.96, color=BLUE, alpha=0.12, lw=0)
            axis.axhline(0, color=BLUE, lw=1)
        if is_log:
            log_scale(row[3], "x")
    return titled(figure, record, "Goodness of fit")


def effects(record: Record, covariates: Any = None) -> Figure:
    table, known = population.effects(record), population.covariates(record)
    if not known:
        raise InputError("No column describes the subjects. Add one to the data, or to inputs.")
    names = [[*known][i] for i in picked("covariates", covariates, [*known], _MOST_COVARIATES)]
    groups = list(table.groupby("effect", sort=False))[:_MOST_EFFECTS]
    figure, axes = panels(len(groups) * len(names), len(names), (2.5, 2.0))
    pairs = [(effect, own, name) for effect, own in groups for name in names]
    for axis, (effect, own, name) in zip(axes, pairs, strict=True):
        x = pd.Series(known[name]).iloc[own.subject]
        if pd.api.types.is_numeric_dtype(x) and x.nunique() > _FEW_VALUES:
            _scatter(axis, x, own.eta, name, f"η of {effect}")
        else:
            codes, labels = pd.factorize(x, sort=True)
            eta, jitter = own.eta[codes >= 0], np.sin(2.4 * np.arange((codes >= 0).sum())) / 6
            _scatter(axis, codes[codes >= 0] + jitter, eta, name, f"η of {effect}", trend=False)
            medians = eta.groupby(codes[codes >= 0]).median()
            axis.plot(medians.index, medians, "_", color=RED, markersize=24, mew=1.5)
            texts = list(map(population.as_text, labels))
            axis.set_xticks(range(len(labels)), texts, parse_math=False)
            axis.set_xlim(-0.5, len(labels) - 0.5)
        axis.axhline(0, color=BLUE, lw=1)
    return titled(figure, record, "Random effects against covariates")


def visual_check(
    record: Record,
    columns: Any = None,
    by: str | None = None,
    corrected: bool = False,
    log: bool | None = None,
    after_dose: bool = False,
) -> Figure:
    names, checks = _measured(record, columns), dict[tuple[str, str], Any]()
    if not (population.has_diagnostics(record) or by or corrected or after_dose):
        # An older result has only the plain check.
        checks = {(k, ""): population.stored(record, "visual check", k) for k in names}
    if not (checks := {key: check for key, check in checks.items() if check is not None}):
        population.check_has_diagnostics(record)
        times = population.elapsed(record, after_dose)
        for title, rows in population.strata(record, by).items():
            checks |= {(k, title): percentiles(record, k, times, rows, corrected) for k in names}
    order = sorted(checks, key=lambda key: names.index(key[0]))
    across = min(len(checks) // len({name for name, _ in checks}), 3)
    figure, axes = panels(len(checks), across, (8.0 if across == 1 else 4.0, 3.2))
    for axis, (name, title) in zip(axes, order, strict=True):
        _percentile_bands(axis, check := checks[name, title])
        axis.set_xlabel(_time_label(record, after_dose), parse_math=False)
        axis.set_ylabel(name + ", corrected" * corrected, parse_math=False)
        axis.set_title(title, fontsize=9, parse_math=False)
        if _is_wide(check[..., 1:]) if log is None else log:
            log_scale(axis)
    legend(figure, axes)
    return titled(figure, record, "Visual predictive check")


def survival(record: Record, columns: Any = None, by: str | None = None) -> Figure:
    if not (known := curves.event_columns(record)):
        raise InputError(
            "This result has no column of single events. Give one a jmmc.Hazard in observe."
        )
    names, strata = (
        [known[i] for i in picked("columns", columns, known)],
        population.strata(record, by),
    )
    across = min(len(strata), 3)
    figure, axes = panels(len(names) * len(strata), across, (8.0 if across == 1 else 4.0, 3.2))
    times = record.constants["time"] - record.extras["origin"][record.constants["experiment"]]
    pairs = [(name, title) for name in names for title in strata]
    for axis, (name, title) in zip(axes, pairs, strict=True):
        values = record.observed[name]
        rows = np.flatnonzero(strata[title] & ~np.isnan(values) & (times > 0))
        if len(rows):
            grid, (low, middle, high) = curves.survival_band(record, name, rows, times[rows].max())
            axis.fill_between(grid, low, high, color=BLUE, alpha=0.2, lw=0, label="model, 90%")
            axis.plot(grid, middle, color=BLUE, lw=1, label="model, median")
            at, shares = curves.kaplan_meier(times[rows], values[rows] > 0)
            axis.step([0, *at], [1, *shares], where="post", color=INK, lw=1, label="Kaplan–Meier")
            left = np.isin(at, times[rows][values[rows] == 0])
            axis.plot(at[left], shares[left], "|", color=INK, markersize=5, label="censored")
        axis.set_ylim(0, 1.02)
        axis.set_xlabel(_time_label(record), parse_math=False)
        axis.set_ylabel(f"share without {name}", parse_math=False)
        axis.set_title(title, fontsize=9, parse_math=False)
    legend(figure, axes)
    return titled(figure, record, "Survival")


def _percentile_bands(axis: Any, check: np.ndarray) -> None:
    for level, (time, seen, low, _, high) in zip(
        PERCENTILES, check.transpose(1, 2, 0), strict=True
    ):
        colour, line = (RED, "o-") if level == 50 else (BLUE, "o--")
        what = "median" if level == 50 else f"{PERCENTILES[0]}% and {PERCENTILES[-1]}%"
        band = {"color": colour, "alpha": 0.2, "label": f"new subjects, {what}"}
        if len(time) > 1:
            axis.fill_between(time, low, high, lw=0, **band)
        else:
            axis.vlines(time, low, high, lw=12, **band)
        axis.plot(time, seen, line, color=colour, markersize=3.5, lw=1, label=f"data, {what}")


def _scatter(axis: Any, x: Any, y: Any, x_label: str, y_label: str, trend: bool = True) -> None:
    """The trend joins the medians of bins."""
    points = pd.DataFrame({"x": np.asarray(x, float), "y": np.asarray(y, float)}).dropna()
    some = points[:: max(1, len(points) // MOST_POINTS)]
    size, alpha = (3, 0.7) if len(some) < 300 else (1.5, 0.4)
    axis.plot(some.x, some.y, "o", color=INK, markersize=size, alpha=alpha, mew=0)
    if trend and len(points):
        count = np.clip(len(points) // _ROWS_EACH, 3, _TREND_BINS)
        medians = points.groupby(np.ceil(points.x.rank(pct=True) * count)).median()
        axis.plot(medians.x, medians.y, color=RED, lw=1.2)
    axis.set_xlabel(x_label, parse_math=False)
    axis.set_ylabel(y_label, parse_math=False)


def _measured(record: Record, columns: Any) -> list[str]:
    if not (names := record.measured()):
        raise InputError("No column of this result is a measurement, which this figure needs.")
    return [names[i] for i in picked("columns", columns, names)]


def _is_wide(values: Any) -> bool:
    values = np.asarray(values)
    return bool(values.size and values.min() > 0 and values.max() > _DECADES * values.min())


def _time_label(record: Record, after_dose: bool = False) -> str:
    since = (
        "after dose"
        if after_dose
        else "in the occasion"
        if "resets" in record.extras
        else "from t0"
    )
    return f"{record.info['time_label'].split(' since ')[0]}, {since}"
