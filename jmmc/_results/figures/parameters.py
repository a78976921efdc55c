"""Figures of the parameters. One that spans decades gets a logarithmic axis."""

import itertools
import textwrap
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator

from jmmc._errors import InputError, listed
from jmmc._results.figures.base import (
    BLUE,
    GREY,
    Figure,
    density,
    legend,
    limits_of,
    panels,
    tidy,
    titled,
)
from jmmc._results.record import Record

_DECADES = 2.0  # between the 1% and the 99% point
_MOST_DRAWS, _CELLS = 60_000, 32
_LABEL_WIDTH = 16  # letters that fit beside a panel
_MOST_PAIRS, _MOST_COMPARED = 6, 60


class _Quantity(NamedTuple):
    place: int
    name: str
    values: np.ndarray  # (chains, some draws), as drawn: their logarithms if `is_log`
    is_log: bool

    def label(self, axis: Any) -> None:
        """`axis` is the x or the y axis of a panel."""
        axis.set_label_text(textwrap.fill(self.name, _LABEL_WIDTH), parse_math=False)
        if not self.is_log:
            return
        low, high = axis.get_view_interval()
        if high - low > _DECADES:
            axis.set_major_locator(MaxNLocator(4, integer=True))
            axis.set_major_formatter(FuncFormatter(lambda x, _: f"$10^{{{x:g}}}$"))
            return
        rounder = LogLocator(subs=(1, 3)) if high - low > 1 else MaxNLocator(3, steps=[1, 2, 5, 10])
        ticks = np.asarray(rounder.tick_values(10**low, 10**high))
        axis.set_major_locator(FixedLocator(np.log10(ticks[ticks > 0]).tolist()))
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"{10**x:.4g}"))


def _chosen(record: Record, parameters: Any, most: int) -> list[_Quantity]:
    names, columns, picks = record.names(), record.columns(), list[int]()
    if parameters is None:  # shared ones first, and many subjects not at all
        is_own = record.is_own()
        count = most if is_own.all() or len(names) <= most else min(most, int((~is_own).sum()))
        picks = np.argsort(is_own, kind="stable")[:count].tolist()
    else:
        for wanted in [parameters] if isinstance(parameters, str) else list(parameters) or [None]:
            hits = [i for i, k in enumerate(names) if k == wanted or k.startswith(f"{wanted}[")]
            if not hits:
                raise InputError(f"parameters has {wanted!r}; use some of {listed(names)}.")
            picks += hits
    return [_quantity(i, names[i], columns[i]) for i in picks]


def _quantity(place: int, name: str, column: np.ndarray) -> _Quantity:
    values = column[:, :: max(1, column.size // _MOST_DRAWS)]
    low, high = np.quantile(values.ravel()[:: max(1, values.size // 4001)], [0.01, 0.99])
    is_log = bool(values.min() > 0 and high > low * 10**_DECADES)
    return _Quantity(place, name, np.log10(values) if is_log else values, is_log)


def _joint(axis: Any, x: np.ndarray, y: np.ndarray, limits: Any) -> None:
    cells = [
        ((v.ravel() - low) * (_CELLS / (high - low)) + 1).clip(0, _CELLS + 1)
        for v, (low, high) in zip((x, y), limits, strict=True)
    ]
    across, up = np.nan_to_num(cells).astype(int)
    counts = np.bincount((_CELLS + 2) * up + across, minlength=(_CELLS + 2) ** 2)
    shades = np.ma.masked_equal(counts.reshape(_CELLS + 2, -1)[1:-1, 1:-1], 0) ** 0.6
    style = {"origin": "lower", "aspect": "auto", "interpolation": "nearest", "vmin": 0}
    axis.imshow(shades, "Blues", extent=(*limits[0], *limits[1]), **style)


def corner(record: Record, parameters: Any = None) -> Figure:
    chosen = _chosen(record, parameters, 10)
    n, limits = len(chosen), [limits_of(each.values) for each in chosen]
    side = max(4.0, 1.25 * n + 1.3)
    figure = Figure((side, side))
    margins = {"left": 0.9 / side, "bottom": 0.9 / side, "right": 0.98, "top": 1 - 0.45 / side}
    grid = figure.add_gridspec(n, n, wspace=0.08, hspace=0.08, **margins)
    for row, column in ((i, j) for i in range(n) for j in range(i + 1)):
        axis, x, y = tidy(figure.add_subplot(grid[row, column]), 3), chosen[column], chosen[row]
        if row == column:
            density(axis, x.values.ravel(), limits[row], fill=True, color=BLUE, alpha=0.75)
        else:
            _joint(axis, x.values, y.values, (limits[column], limits[row]))
        if row == n - 1:
            x.label(axis.xaxis)
            axis.tick_params("x", labelrotation=45)
        else:
            axis.set_xticks([])
        if column == 0 and row > 0:
            y.label(axis.yaxis)
        else:
            axis.set_yticks([])
    return titled(figure, record, "Joint distribution", n)


def pairs(record: Record) -> Figure:
    """Those with the strongest rank correlation. Derived quantities are tied by definition."""
    free = np.isin(record.owners(), list(record.parameter_shapes()))
    chosen = [each for each in _chosen(record, None, _MOST_COMPARED) if free[each.place]]
    some = np.array([each.values.ravel()[:: max(1, each.values.size // 4001)] for each in chosen])
    ties = np.atleast_2d(np.corrcoef(some.argsort().argsort()))
    varying = np.flatnonzero(np.ptp(some, axis=1))
    order = sorted(itertools.combinations(varying, 2), key=lambda pair: -abs(ties[pair]))
    figure, axes = panels(max(1, min(len(order), _MOST_PAIRS)), 3, (3.3, 2.8))
    for axis, (i, j) in zip(axes, order, strict=False):
        x, y = chosen[i], chosen[j]
        _joint(axis, x.values, y.values, (limits_of(x.values), limits_of(y.values)))
        x.label(axis.xaxis)
        y.label(axis.yaxis)
        axis.set_title(f"rank correlation {ties[i, j]:.2f}", fontsize=9)
    return titled(figure, record, "The most strongly tied pairs")


def traces(record: Record, parameters: Any = None) -> Figure:
    chosen, columns = _chosen(record, parameters, 12), record.columns()
    figure, axes = panels(len(chosen), 2, (5.2, 1.9))
    for axis, each in zip(axes, chosen, strict=True):
        column = columns[each.place]
        steps = np.arange(0, column.shape[1], max(1, column.shape[1] // 250))
        values = np.log10(column[:, steps]) if each.is_log else column[:, steps]
        band = np.quantile(values, [0.05, 0.95], axis=0)
        axis.fill_between(steps, *band, color=GREY, alpha=0.35, linewidth=0)
        axis.plot(steps, values[:3].T, linewidth=0.6)
        each.label(axis.yaxis)
        axis.set_xlabel("draw")
    return titled(figure, record, "Some chains, over the 90% band of all", len(chosen))


def _is_logarithmic(prior: np.ndarray) -> bool:
    """Whether these draws span a decade, and are far less skewed on a logarithmic scale."""
    quantiles = np.quantile(prior, [0.05, 0.5, 0.95])
    if not (prior.min() > 0 and quantiles[2] > 10 * quantiles[0]):
        return False
    linear, logarithmic = (np.diff(q, 2)[0] / np.ptp(q) for q in (quantiles, np.log(quantiles)))
    return bool(linear > 2 * abs(logarithmic))


def marginals(record: Record, parameters: Any = None) -> Figure:
    chosen, prior = _chosen(record, parameters, 16), record.extras.get("prior")
    figure, axes = panels(len(chosen), 3 if len(chosen) in (5, 6, 9) else 4, (3.0, 2.3))
    for axis, each in zip(axes, chosen, strict=True):
        if prior is not None and not each.is_log and _is_logarithmic(prior[:, each.place]):
            each = each._replace(values=np.log10(each.values), is_log=True)
        low, high = limits = limits_of(each.values)
        if prior is not None:
            with np.errstate(all="ignore"):
                before = np.log10(prior[:, each.place]) if each.is_log else prior[:, each.place]
            wide, room = limits_of(before), 3 * (high - low)
            limits = max(min(wide[0], low), low - room), min(max(wide[1], high), high + room)
            if not each.is_log and min(before.min(), each.values.min()) >= 0:
                limits = max(limits[0], 0.0), limits[1]
            density(axis, before, limits, 24, fill=True, color=GREY, alpha=0.5, label="prior")
        density(axis, each.values.ravel(), limits, 70, color=BLUE, linewidth=1.5, label="result")
        each.label(axis.xaxis)
    legend(figure, axes)
    return titled(figure, record, "Parameters against their priors", len(chosen))
