"""Figures over time: bands and data, and residuals."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import dates

from jmmc._errors import InputError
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
    log_scale,
    panels,
    picked,
    titled,
)
from jmmc._results.record import LEVELS, Record, dates_of

_MOST_EXPERIMENTS, _MOST_PANELS = 12, 48
_JUMP = 0.05  # of a band's width, between two medians at one time
_FEWEST_FOR_A_BAND = 3  # distinct times; fewer get bars

# An experiment and a column → the times, and the five quantiles at each.
Band = Callable[[int, str], tuple[np.ndarray, np.ndarray]]
Scenario = tuple[Record, dict[str, np.ndarray]]  # a design, and each column's quantiles at its rows


def predictive(
    record: Record, columns: Any = None, experiments: Any = None, log: bool = False
) -> Figure:
    if "outputs" in record.extras:
        return _outputs(record, picked("columns", columns, list(record.observed)), log)
    if "quantiles" not in record.extras:
        raise InputError("This result of jmmc.sample has no data to predict. Use plot_corner.")
    times, quantiles, names = record.extras["time"], record.extras["quantiles"], [*record.observed]
    labels = record.labels[: len(times)]  # an older file has only the first
    chosen = picked("experiments", experiments, labels, _MOST_EXPERIMENTS)
    if not (measured := record.measured()):
        raise InputError(
            "No column of this result is a measurement. For events, use plot_survival."
        )
    pairs = [(e, measured[c]) for e in chosen for c in picked("columns", columns, measured)]
    if columns is None:  # experiments may measure different things
        is_seen = {name: ~np.isnan(values) for name, values in record.observed.items()}
        seen = [(e, k) for e, k in pairs if is_seen[k][record.constants["experiment"] == e].any()]
        pairs = (seen or pairs)[: _MOST_PANELS if experiments is None else None]

    def band(e: int, name: str) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(np.isinf(record.constants["time"]))
        rows = rows[(record.constants["experiment"][rows] == e) & (name in record.replicated)]
        rows = rows[~np.isnan(record.observed[name][rows])]
        own = quantiles[e, names.index(name)]
        if not len(rows):
            return times[e], own
        steady = np.quantile(record.replicated[name][..., rows[0]], LEVELS)
        return np.append(times[e], np.inf), np.column_stack([own, steady])

    return _bands(record, band, pairs, log, "Posterior predictive and data")


def outputs(record: Record, experiments: Any = None) -> Figure:
    names, times = record.info["outputs"], record.extras["time"]
    chosen = picked("experiments", experiments, record.labels, _MOST_EXPERIMENTS)

    def band(e: int, name: str) -> tuple[np.ndarray, np.ndarray]:
        return times[e], record.extras["output quantiles"][e, names.index(name)]

    pairs = [(e, name) for e in chosen for name in names][:_MOST_PANELS]
    return _bands(replace(record, observed={}), band, pairs, False, "Outputs, without noise")


def prediction(scenarios: dict[str, Scenario], columns: Any, experiments: Any, log: bool) -> Figure:
    record, quantiles = first = next(iter(scenarios.values()))
    chosen = picked("experiments", experiments, record.labels, _MOST_EXPERIMENTS)
    title, names = "Prior predictive" if record.info["is_prior"] else "Prediction", [*quantiles]
    pairs = [(e, names[c]) for e in chosen for c in picked("columns", columns, names)]
    if len(scenarios) == 1:
        return _bands(record, functools.partial(_predicted, first), pairs, log, title)
    pairs = pairs[: _MOST_PANELS // len(scenarios) if experiments is None else None]
    figure, axes = panels(len(pairs) * len(scenarios), len(scenarios), (3.6, 2.5))
    for i, (e, name) in enumerate(pairs):
        row = axes[i * len(scenarios) : (i + 1) * len(scenarios)]
        for axis, (label, scenario) in zip(row, scenarios.items(), strict=True):
            if name not in scenario[1] or record.labels[e] not in scenario[0].labels:
                raise InputError(
                    f"The scenario {label!r} lacks {name!r}, or one of the experiments. Choose "
                    "what all have, by columns= and experiments=."
                )
            own = scenario[0].labels.index(record.labels[e])
            _panel(axis, scenario[0], functools.partial(_predicted, scenario), own, name, log)
            axis.set_title(
                ", ".join(filter(None, [label, axis.get_title()])), fontsize=9, parse_math=False
            )
            if axis is not row[0]:
                times, levels = _predicted(first, e, name)
                style = {
                    "color": INK,
                    "lw": 1,
                    "ls": "--",
                    "label": f"median, {next(iter(scenarios))}",
                }
                axis.plot(dates_of(record, times), levels[2], **style)
        limits = np.array([axis.get_ylim() for axis in row])
        for axis in row:
            axis.set_ylim(limits.min(), limits.max())
    legend(figure, axes)
    return titled(figure, record, f"{title}: {len(scenarios)} scenarios")


def _predicted(scenario: Scenario, experiment: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    record, quantiles = scenario
    rows = np.flatnonzero(record.constants["experiment"] == experiment)
    rows = rows[np.argsort(record.constants["time"][rows], kind="stable")]
    rows = rows[np.isfinite(quantiles[name][2, rows])][:: max(1, len(rows) // MOST_POINTS)]
    return record.constants["time"][rows], quantiles[name][:, rows]


def _bands(
    record: Record, band: Band, pairs: list[tuple[int, str]], log: bool, title: str
) -> Figure:
    columns, experiments = {name for _, name in pairs}, {e for e, _ in pairs}
    if len(pairs) <= 3:
        figure, axes = panels(len(pairs), 1, (8.0, 2.6))
    else:
        figure, axes = panels(len(pairs), len(columns) if len(columns) in (2, 4) else 3, (3.8, 2.6))
    for axis, (e, name) in zip(axes, pairs, strict=True):
        _panel(axis, record, band, e, name, log)
    legend(figure, axes)
    if len(experiments) < len(record.labels):
        title += f" ({len(experiments)} of {len(record.labels)} experiments)"
    return titled(figure, record, title)


def _panel(axis: Any, record: Record, band: Band, e: int, name: str, log: bool) -> None:
    doses = record.extras.get("doses", np.zeros((0, 2)))
    times, levels = band(e, name)
    is_known, is_steady = np.isfinite(levels[2]), np.isinf(times)
    is_own, span = record.constants["experiment"] == e, times[~is_steady]
    if len(span) and (np.ptp(span) or not is_steady.any()):
        _band(axis, record, times[is_known & ~is_steady], levels[:, is_known & ~is_steady])
    _band(axis, record, _places(span, times[is_steady]), levels[:, is_steady])
    if name in record.observed:
        _points(axis, record, name, record.observed[name], is_own, span)
    given = doses[(doses[:, 0] == e) & (doses[:, 1] <= span.max(initial=-np.inf)), 1]
    if len(given):
        style = {"color": RED, "transform": axis.get_xaxis_transform(), "markersize": 7}
        axis.plot(dates_of(record, given), 0 * given + 0.02, "|", label="dose", **style)
    _label(axis, record, name, log)
    if record.info["by"]:
        axis.set_title(f"{record.info['by']} {record.labels[e]}", fontsize=9, parse_math=False)


def _band(axis: Any, record: Record, times: np.ndarray, levels: np.ndarray) -> None:
    x, (low, lower, middle, upper, high) = dates_of(record, times), levels
    # Replicates with scales of their own lie on no one curve.
    jumps = (np.diff(times) == 0) & (abs(np.diff(middle)) > _JUMP * (high - low)[1:])
    if len(np.unique(times)) >= max(_FEWEST_FOR_A_BAND, 2 * jumps.sum()):
        axis.fill_between(x, low, high, color=BLUE, alpha=0.18, lw=0, label="90%")
        axis.fill_between(x, lower, upper, color=BLUE, alpha=0.3, lw=0, label="50%")
        axis.plot(x, middle, color=BLUE, linewidth=1.2, label="median")
    elif len(times):
        axis.vlines(x, low, high, BLUE, alpha=0.18, lw=10, label="90%")
        axis.vlines(x, lower, upper, BLUE, alpha=0.3, lw=10, label="50%")
        axis.plot(x, middle, "_", color=BLUE, markersize=10, label="median")


def _places(span: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A steady state is drawn a little after the times of `span`."""
    span = span[np.isfinite(span)] if np.isfinite(span).any() else np.zeros(1)
    return np.where(np.isinf(times), span.max() + 0.15 * np.ptp(span), times)


def _points(
    axis: Any, record: Record, name: str, values: np.ndarray, is_shown: Any, span: np.ndarray
) -> None:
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
            x = dates_of(record, _places(span, record.constants["time"][own]))
            axis.plot(x, values[own], marker, label=label, **style | hollow)
    if np.isinf(record.constants["time"][rows]).any():
        place = _places(span, np.array([np.inf]))
        ticks = [tick for tick in axis.get_xticks() if 0 <= tick < 0.9 * place[0]]
        axis.set_xticks([*ticks, *place], [*(f"{tick:g}" for tick in ticks), "steady"])


def _label(axis: Any, record: Record, name: str, log: bool = False) -> None:
    if record.info.get("first_date"):
        axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.set_xlabel(record.info["time_label"], parse_math=False)
    axis.set_ylabel(name, parse_math=False)
    if log:
        log_scale(axis)


def residuals(record: Record) -> Figure:
    """A value's distance from the replicates' median, over their spread on its side of that."""
    figure, axes = panels(2 * len(record.measured()), 2, (4.6, 2.4))
    for i, name in enumerate(record.measured()):
        values, made = record.observed[name], np.concatenate(record.replicated[name])
        made = made[:: max(1, len(made) // 512)]
        low, middle, high = np.quantile(made, [0.16, 0.5, 0.84], axis=0)
        spread = np.where(values > middle, high - middle, middle - low)
        with np.errstate(all="ignore"):
            z = (values - middle) / np.where(spread > 0, spread, np.maximum(made.std(0), 1e-300))
        z = np.where(record.constants.get(f"censored {name}", 0) == 0, z.clip(-1e6, 1e6), np.nan)
        over_time, over_fit, step = axes[2 * i], axes[2 * i + 1], max(1, len(z) // MOST_POINTS)
        _points(over_time, record, name, z, True, record.constants["time"])
        over_fit.plot(
            middle[::step], z[::step], "o", color=INK, markersize=2 if len(z) > 99 else 3.5
        )
        _label(over_time, record, f"{name}, residual in sds")
        over_fit.set_xlabel(f"predicted {name}", parse_math=False)
        for axis in (over_time, over_fit):
            axis.axhspan(-2, 2, color=BLUE, alpha=0.12, lw=0)
            axis.axhline(0, color=BLUE, lw=1)
    return titled(figure, record, "Residuals")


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
