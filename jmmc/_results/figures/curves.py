"""Figures over time: bands and data, residuals, and a population's visual check."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import dates

from jmmc._errors import InputError, listed
from jmmc._results.figures.base import (
    BLUE,
    GREY,
    INK,
    MOST_POINTS,
    RED,
    Figure,
    density,
    legend,
    limits_of,
    panels,
    titled,
)
from jmmc._results.record import Record, dates_of
from jmmc._results.visual_check import PERCENTILES

_MOST_EXPERIMENTS = 12
_FEWEST_FOR_A_BAND = 3  # distinct times; fewer get bars

# An experiment and a column → the times, and the five quantiles at each.
Band = Callable[[int, str], tuple[np.ndarray, np.ndarray]]


def predictive(
    record: Record, columns: Any = None, experiments: Any = None, log: bool = False
) -> Figure:
    if "outputs" in record.extras:
        return _outputs(record, _picked("columns", columns, list(record.observed)), log)
    if "quantiles" not in record.extras:
        raise InputError("This result of jmmc.sample has no data to predict. Use plot_corner.")
    times, quantiles, names = record.extras["time"], record.extras["quantiles"], [*record.observed]
    labels = record.labels[: len(times)]  # an older file has only the first
    return _bands(
        record,
        lambda e, name: (times[e], quantiles[e, names.index(name)]),
        _picked("columns", columns, names),
        _picked("experiments", experiments, labels, _MOST_EXPERIMENTS),
        *(log, "Posterior predictive and data"),
    )


def prediction(
    record: Record, quantiles: dict[str, np.ndarray], columns: Any, experiments: Any, log: bool
) -> Figure:
    def band(experiment: int, name: str) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(record.constants["experiment"] == experiment)
        rows = rows[np.argsort(record.constants["time"][rows], kind="stable")]
        rows = rows[np.isfinite(quantiles[name][2, rows])][:: max(1, len(rows) // MOST_POINTS)]
        return record.constants["time"][rows], quantiles[name][:, rows]

    chosen = _picked("experiments", experiments, record.labels, _MOST_EXPERIMENTS)
    title = "Prior predictive" if record.info["is_prior"] else "Prediction"
    return _bands(record, band, _picked("columns", columns, [*record.observed]), chosen, log, title)


def _picked(place: str, wanted: Any, known: list[Any], most: int | None = None) -> list[int]:
    if wanted is None:
        return list(range(len(known)))[:most]
    wanted = list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    texts = list(map(str, known))
    for each in (each for each in wanted or [None] if str(each) not in texts):
        raise InputError(f"{place} has {each!r}; use some of {listed(known)}.")
    return [texts.index(str(each)) for each in wanted]


def _bands(
    record: Record, band: Band, columns: list[int], experiments: list[int], log: bool, title: str
) -> Figure:
    pairs = [(e, list(record.observed)[c]) for e in experiments for c in columns]
    if len(pairs) <= 3:
        figure, axes = panels(len(pairs), 1, (8.0, 2.6))
    else:
        figure, axes = panels(len(pairs), len(columns) if len(columns) in (2, 4) else 3, (3.8, 2.6))
    doses = record.extras.get("doses", np.zeros((0, 2)))
    for axis, (e, name) in zip(axes, pairs, strict=True):
        times, (low, lower, middle, upper, high) = band(e, name)
        x = dates_of(record, times)
        if len(np.unique(times)) < _FEWEST_FOR_A_BAND:
            axis.vlines(x, low, high, BLUE, alpha=0.18, lw=10, label="90%")
            axis.vlines(x, lower, upper, BLUE, alpha=0.3, lw=10, label="50%")
            axis.plot(x, middle, "_", color=BLUE, markersize=10, label="median")
        else:
            axis.fill_between(x, low, high, color=BLUE, alpha=0.18, lw=0, label="90%")
            axis.fill_between(x, lower, upper, color=BLUE, alpha=0.3, lw=0, label="50%")
            axis.plot(x, middle, color=BLUE, linewidth=1.2, label="median")
        _points(axis, record, name, record.observed[name], record.constants["experiment"] == e)
        given = doses[(doses[:, 0] == e) & (doses[:, 1] <= times.max(initial=-np.inf)), 1]
        if len(given):
            style = {"color": RED, "transform": axis.get_xaxis_transform(), "markersize": 7}
            axis.plot(dates_of(record, given), 0 * given + 0.02, "|", label="dose", **style)
        _label(axis, record, name, log)
        if record.info["by"]:
            axis.set_title(f"{record.info['by']} {record.labels[e]}", fontsize=9, parse_math=False)
    legend(figure, axes)
    if len(experiments) < len(record.labels):
        title += f" ({len(experiments)} of {len(record.labels)} experiments)"
    return titled(figure, record, title)


def _points(axis: Any, record: Record, name: str, values: np.ndarray, is_shown: Any) -> None:
    rows = np.flatnonzero(is_shown & ~np.isnan(values))
    rows = rows[:: max(1, len(rows) // MOST_POINTS)]
    style = {"color": INK, "markersize": 3.5 if len(rows) < 100 else 2}
    sides = np.sign(record.constants.get(f"censored {name}", np.zeros(len(values)))[rows])
    for side, marker, label in (
        (0, "o", "data"),
        (1, "v", "below limit"),
        (-1, "^", "above limit"),
    ):
        if len(own := rows[sides == side]):
            hollow = {"fillstyle": "none", "markersize": 5} if side else {}
            x = dates_of(record, record.constants["time"][own])
            axis.plot(x, values[own], marker, label=label, **style | hollow)


def _label(axis: Any, record: Record, name: str, log: bool = False) -> None:
    if record.info.get("first_date"):
        axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.set_xlabel(record.info["time_label"], parse_math=False)
    axis.set_ylabel(name, parse_math=False)
    if log:
        axis.set_yscale("log")


def residuals(record: Record) -> Figure:
    """A value's distance from the replicates' median, over their spread on its side of that."""
    figure, axes = panels(2 * len(record.observed), 2, (4.6, 2.4))
    for i, (name, values) in enumerate(record.observed.items()):
        made = np.concatenate(record.replicated[name])
        made = made[:: max(1, len(made) // 512)]
        low, middle, high = np.quantile(made, [0.16, 0.5, 0.84], axis=0)
        spread = np.where(values > middle, high - middle, middle - low)
        with np.errstate(all="ignore"):
            z = (values - middle) / np.where(spread > 0, spread, np.maximum(made.std(0), 1e-300))
        z = np.where(record.constants.get(f"censored {name}", 0) == 0, z.clip(-1e6, 1e6), np.nan)
        over_time, over_fit, step = axes[2 * i], axes[2 * i + 1], max(1, len(z) // MOST_POINTS)
        _points(over_time, record, name, z, True)
        over_fit.plot(
            middle[::step], z[::step], "o", color=INK, markersize=2 if len(z) > 99 else 3.5
        )
        _label(over_time, record, f"{name}, residual in sds")
        over_fit.set_xlabel(f"predicted {name}", parse_math=False)
        for axis in (over_time, over_fit):
            axis.axhspan(-2, 2, color=BLUE, alpha=0.12, lw=0)
            axis.axhline(0, color=BLUE, lw=1)
    return titled(figure, record, "Residuals")


def visual_check(record: Record) -> Figure:
    keys = {name: f"visual check {i}" for i, name in enumerate(record.observed)}
    checks = {name: record.extras[key] for name, key in keys.items() if key in record.extras}
    figure, axes = panels(len(checks), 1, (8.0, 3.2))
    for axis, (name, check) in zip(axes, checks.items(), strict=True):
        for level, (time, seen, low, _, high) in zip(
            PERCENTILES, check.transpose(1, 2, 0), strict=True
        ):
            colour, line = (RED, "o-") if level == 50 else (BLUE, "o--")
            what = "median" if level == 50 else f"{PERCENTILES[0]}% and {PERCENTILES[-1]}%"
            axis.fill_between(
                time, low, high, color=colour, alpha=0.2, lw=0, label=f"new subjects, {what}"
            )
            axis.plot(time, seen, line, color=colour, markersize=3.5, lw=1, label=f"data, {what}")
        axis.set_xlabel(
            f"{record.info['time_label'].split(' since ')[0]}, from t0", parse_math=False
        )
        axis.set_ylabel(name, parse_math=False)
    legend(figure, axes)
    return titled(figure, record, "Visual predictive check")


def _outputs(record: Record, columns: list[int], log: bool) -> Figure:
    times, simulated = record.extras["time"], record.extras["outputs"]
    over_time = np.ptp(record.constants["time"]) > 0
    count = len(columns)
    figure, axes = panels(count * (1 + over_time), 2 if over_time else 3, (4.4, 2.8))
    for i, c in enumerate(columns):
        name, values = list(record.observed.items())[c]
        seen, made = values[~np.isnan(values)], simulated[:, c][np.isfinite(simulated[:, c])]
        axis, limits = (
            axes[i * (1 + over_time)],
            limits_of(np.concatenate([seen[: len(made)], made])),
        )
        density(axis, seen, limits, fill=True, color=GREY, alpha=0.6, label="data")
        density(axis, made, limits, color=BLUE, linewidth=1.5, label="model")
        axis.set_xlabel(name, parse_math=False)
        if over_time:
            axis, step = axes[2 * i + 1], max(1, len(values) // MOST_POINTS)
            seen_at, made_at = (dates_of(record, t) for t in (record.constants["time"], times))
            axis.plot(seen_at[::step], values[::step], ".", color=GREY, ms=3)
            axis.plot(made_at[:MOST_POINTS], simulated[:MOST_POINTS, c], ".", color=BLUE, ms=1.2)
            _label(axis, record, name, log)
    legend(figure, axes)
    return titled(figure, record, "Outputs against the data")
