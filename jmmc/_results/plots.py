"""Figures. Users' names are drawn with `parse_math=False`, so a dollar sign stays one."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jmmc._errors import InputError, listed
from jmmc._results.record import Record

BLUE, GREY, INK = "#2166ac", "#9a9a9a", "#222222"
_MOST_POINTS = 3000


def _chosen(record: Record, parameters: Any, most: int) -> list[tuple[int, str, np.ndarray]]:
    names, columns = record.names(), record.columns()
    if parameters is None:  # shared parameters first
        order = sorted(
            range(len(names)), key=lambda i: names[i].split("[")[0] in record.per_experiment
        )
        return [(i, names[i], columns[i]) for i in order[:most]]
    picks = []
    for wanted in [parameters] if isinstance(parameters, str) else list(parameters) or [None]:
        hits = [
            i for i, name in enumerate(names) if name == wanted or name.startswith(f"{wanted}[")
        ]
        if not hits:
            raise InputError(f"parameters has {wanted!r}; use some of {listed(names)}.")
        picks += hits
    return [(i, names[i], columns[i]) for i in picks]


def _thinned(column: np.ndarray, most: int = 60_000) -> np.ndarray:
    return column[:, :: max(1, column.size // most)].ravel()


def _limits(values: np.ndarray) -> tuple[float, float]:
    far_low, low, high, far_high = np.nanquantile(values, [0.001, 0.1, 0.9, 0.999])
    # A heavy tail must not squeeze the bulk into one bin.
    low, high = max(far_low, low - 3 * (high - low)), min(far_high, high + 3 * (high - low))
    margin = 0.03 * (high - low) or 1e-3 * abs(high) or 1.0
    return low - margin, high + margin


def _grid(panels: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """Margins are fixed in inches: a layout engine would draw every figure twice."""
    columns = min(columns, panels)
    rows = -(-panels // columns)
    width, height = size[0] * columns + 0.3, size[1] * rows + 0.4
    figure = Figure((width, height))
    grid = figure.add_gridspec(
        rows, columns, wspace=0.9 / (size[0] - 0.9), hspace=0.75 / (size[1] - 0.75)
    )
    grid.update(
        left=0.85 / width, right=1 - 0.15 / width, bottom=0.55 / height, top=1 - 0.65 / height
    )
    return figure, [_tidy(figure.add_subplot(grid[i])) for i in range(panels)]


def _tidy(axis: Any, ticks: int = 4) -> Any:
    axis.spines[["top", "right"]].set_visible(False)
    axis.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.yaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.tick_params(labelsize=8)
    return axis


def _titled(figure: Figure, record: Record, title: str, shown: int | None = None) -> Figure:
    if shown is not None and shown < len(record.names()):
        title += f" ({shown} of {len(record.names())} parameters)"
    title = f"NOT OK: {title}" if record.warnings else title
    colour = "#b2182b" if record.warnings else INK
    figure.suptitle(title, y=1 - 0.1 / figure.get_figheight(), color=colour, fontsize=10)
    return figure


def _density(axis: Any, values: np.ndarray, limits: Any, bins: int = 40, **style: Any) -> None:
    counts, edges = np.histogram(values, bins, limits)
    axis.stairs(counts / len(values) / np.diff(edges), edges, **style)
    axis.set(xlim=limits, yticks=[])


def corner(record: Record, parameters: Any = None) -> Figure:
    chosen = _chosen(record, parameters, 10)
    n, values = len(chosen), [_thinned(column) for _, _, column in chosen]
    limits, side = [_limits(v) for v in values], max(4.0, 1.25 * n + 1.3)
    cells = [np.digitize(v, np.linspace(*ends, 33)) for v, ends in zip(values, limits, strict=True)]
    figure = Figure((side, side))
    margins = {"left": 0.9 / side, "bottom": 0.9 / side, "right": 0.98, "top": 1 - 0.45 / side}
    grid = figure.add_gridspec(n, n, wspace=0.08, hspace=0.08, **margins)
    for row, column in ((i, j) for i in range(n) for j in range(i + 1)):
        axis = _tidy(figure.add_subplot(grid[row, column]), 3)
        if row == column:
            _density(axis, values[row], limits[row], fill=True, color=BLUE, alpha=0.75)
        else:
            counts = np.bincount(34 * cells[row] + cells[column], minlength=34**2).reshape(34, 34)
            axis.imshow(
                *(np.ma.masked_equal(counts[1:-1, 1:-1], 0) ** 0.6, "Blues"),
                **{"origin": "lower", "aspect": "auto", "interpolation": "nearest", "vmin": 0},
                extent=(*limits[column], *limits[row]),
            )
        if row == n - 1:
            axis.set_xlabel(chosen[column][1], parse_math=False)
            axis.tick_params("x", labelrotation=45)
        else:
            axis.set_xticks([])
        if column == 0 and row > 0:
            axis.set_ylabel(chosen[row][1], parse_math=False)
        else:
            axis.set_yticks([])
    return _titled(figure, record, "Joint distribution", n)


def traces(record: Record, parameters: Any = None) -> Figure:
    chosen = _chosen(record, parameters, 12)
    figure, axes = _grid(len(chosen), 2, (5.2, 1.9))
    for axis, (_, name, column) in zip(axes, chosen, strict=True):
        steps = np.arange(0, column.shape[1], max(1, column.shape[1] // 250))
        band = np.quantile(column[:, steps], [0.05, 0.95], axis=0)
        axis.fill_between(steps, *band, color=GREY, alpha=0.35, linewidth=0)
        axis.plot(steps, column[:3, steps].T, linewidth=0.6)
        axis.set_ylabel(name, parse_math=False)
        axis.set_xlabel("draw")
    return _titled(figure, record, "Some chains, over the 90% band of all", len(chosen))


def marginals(record: Record, parameters: Any = None) -> Figure:
    chosen, prior = _chosen(record, parameters, 16), record.extras.get("prior")
    figure, axes = _grid(len(chosen), 4, (3.4, 2.6))
    for axis, (i, name, column) in zip(axes, chosen, strict=True):
        low, high = limits = _limits(_thinned(column))
        if prior is not None:
            wide, room = _limits(prior[:, i]), 3 * (high - low)
            limits = max(min(wide[0], low), low - room), min(max(wide[1], high), high + room)
            _density(axis, prior[:, i], limits, 24, fill=True, color=GREY, alpha=0.5, label="prior")
        _density(axis, _thinned(column), limits, 70, color=BLUE, linewidth=1.5, label="result")
        axis.set_xlabel(name, parse_math=False)
    axes[0].legend(frameon=False, fontsize=8)
    return _titled(figure, record, "Parameters against their priors", len(chosen))


def predictive(record: Record) -> Figure:
    if "outputs" in record.extras:
        return _outputs(record)
    if "quantiles" not in record.extras:
        raise InputError("This result of jmmc.sample has no data to predict. Use plot_corner.")
    times, quantiles = record.extras["time"], record.extras["quantiles"]
    panels = [(e, c) for e in range(len(times)) for c in range(len(record.observed))]
    wide = len(panels) <= 3
    figure, axes = _grid(len(panels), 1 if wide else 3, (8.0, 2.6) if wide else (4.0, 2.7))
    for axis, (e, c) in zip(axes, panels, strict=True):
        name, values = list(record.observed.items())[c]
        low, lower, middle, upper, high = quantiles[e, c]
        axis.fill_between(times[e], low, high, color=BLUE, alpha=0.18, lw=0, label="90%")
        axis.fill_between(times[e], lower, upper, color=BLUE, alpha=0.3, lw=0, label="50%")
        axis.plot(times[e], middle, color=BLUE, linewidth=1.2, label="median")
        rows = np.flatnonzero(record.constants["experiment"] == e)
        rows = rows[:: max(1, len(rows) // _MOST_POINTS)]
        style = {"color": INK, "markersize": 3.5 if len(rows) < 100 else 2}
        sides = np.sign(record.constants.get(f"censored {name}", np.zeros(len(values)))[rows])
        for side, marker, label in ((0, "o", "data"), (1, "v", "below"), (-1, "^", "above")):
            if len(own_rows := rows[sides == side]):
                own = style | {"label": label, "fillstyle": "none" if side else "full"}
                axis.plot(record.constants["time"][own_rows], values[own_rows], marker, **own)
        axis.set_xlabel(record.info["time_label"], parse_math=False)
        axis.set_ylabel(name, parse_math=False)
        if len(record.labels) > 1:
            axis.set_title(f"{record.info['by']} {record.labels[e]}", fontsize=9, parse_math=False)
    top = 1 - 0.25 / figure.get_figheight()
    handles = axes[0].get_legend_handles_labels()
    figure.legend(
        *handles, loc="upper right", bbox_to_anchor=(1, top), ncols=6, frameon=False, fontsize=8
    )
    some = f" ({len(times)} of {len(record.labels)} experiments)" * (
        len(times) < len(record.labels)
    )
    return _titled(figure, record, f"Posterior predictive and data{some}")


def _outputs(record: Record) -> Figure:
    times, simulated = record.extras["time"], record.extras["outputs"]
    over_time = np.ptp(record.constants["time"]) > 0
    count = len(record.observed)
    figure, axes = _grid(count * (1 + over_time), 2 if over_time else 3, (4.4, 2.8))
    for c, (name, values) in enumerate(record.observed.items()):
        seen, made = values[~np.isnan(values)], simulated[:, c][np.isfinite(simulated[:, c])]
        axis, limits = axes[c * (1 + over_time)], _limits(np.concatenate([seen[: len(made)], made]))
        _density(axis, seen, limits, fill=True, color=GREY, alpha=0.6, label="data")
        _density(axis, made, limits, color=BLUE, linewidth=1.5, label="model")
        axis.set_xlabel(name, parse_math=False)
        if over_time:
            axis, step = axes[2 * c + 1], max(1, len(values) // _MOST_POINTS)
            axis.plot(record.constants["time"][::step], values[::step], ".", color=GREY, ms=3)
            axis.plot(times[:_MOST_POINTS], simulated[:_MOST_POINTS, c], ".", color=BLUE, ms=1.2)
            axis.set_xlabel(record.info["time_label"], parse_math=False)
            axis.set_ylabel(name, parse_math=False)
    axes[0].legend(frameon=False, fontsize=8)
    return _titled(figure, record, "Outputs against the data")
