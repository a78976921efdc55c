"""What all figures share. Users' names are drawn with `parse_math=False`, so a $ stays one."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib import figure as matplotlib_figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from jmmc._errors import InputError, listed
from jmmc._results.record import Record

BLUE, RED, GREY, INK = "#2166ac", "#b2182b", "#9a9a9a", "#222222"
MOST_POINTS = 3000


class Figure(matplotlib_figure.Figure):
    """One that a notebook shows, though pyplot has never been loaded."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            self.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
        return buffer.getvalue()


def limits_of(values: np.ndarray) -> tuple[float, float]:
    some = values.ravel()[:: max(1, values.size // 10_001)]
    some = some[np.isfinite(some)] if np.isfinite(some).any() else np.zeros(1)
    far_low, low, high, far_high = np.quantile(some, [0.001, 0.1, 0.9, 0.999])
    # A heavy tail must not squeeze the bulk into one bin.
    low, high = max(far_low, low - 3 * (high - low)), min(far_high, high + 3 * (high - low))
    margin = 0.03 * (high - low) or 1e-3 * abs(high) or 1.0
    return low - margin, high + margin


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """Margins are fixed in inches: a layout engine would draw every figure twice."""
    columns = min(columns, count)
    rows = -(-count // columns)
    width, height = size[0] * columns + 0.3, size[1] * rows + 0.55
    figure = Figure((width, height))
    grid = figure.add_gridspec(
        rows, columns, wspace=0.9 / (size[0] - 0.9), hspace=0.75 / (size[1] - 0.75)
    )
    grid.update(
        left=0.85 / width, right=1 - 0.15 / width, bottom=0.55 / height, top=1 - 0.8 / height
    )
    return figure, [tidy(figure.add_subplot(grid[i])) for i in range(count)]


def tidy(axis: Any, ticks: int = 4) -> Any:
    axis.spines[["top", "right"]].set_visible(False)
    axis.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.yaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axis.tick_params(labelsize=8)
    return axis


def log_scale(axis: Any, sides: str = "y") -> None:
    for side in sides:
        getattr(axis, f"set_{side}scale")("log")
        getattr(axis, f"{side}axis").set_minor_formatter(LogFormatter())
    axis.tick_params(which="minor", labelsize=8)


def picked(place: str, wanted: Any, known: list[Any], most: int | None = None) -> list[int]:
    if wanted is None:
        return list(range(len(known)))[:most]
    wanted = list(wanted) if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
    texts = list(map(str, known))
    for each in (each for each in wanted or [None] if str(each) not in texts):
        raise InputError(f"{place} has {each!r}; use some of {listed(known)}.")
    return [texts.index(str(each)) for each in wanted]


def titled(figure: Figure, record: Record, title: str, shown: int | None = None) -> Figure:
    if shown is not None and shown < len(record.names()):
        title += f" ({shown} of {len(record.names())} parameters)"
    title = f"NOT OK: {title}" if record.warnings else title
    colour = RED if record.warnings else INK
    figure.suptitle(title, y=1 - 0.1 / figure.get_figheight(), color=colour, fontsize=10)
    return figure


def density(axis: Any, values: np.ndarray, limits: Any, bins: int = 40, **style: Any) -> None:
    counts, edges = np.histogram(values[np.isfinite(values)], bins, limits)
    axis.stairs(counts / len(values) / np.diff(edges), edges, **style)
    axis.set(xlim=limits, yticks=[])


def legend(figure: Figure, axes: list[Any]) -> None:
    """On a line of its own, between the figure's title and those of the panels."""
    entries = {
        k: v for axis in axes for v, k in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 1 - 0.25 / figure.get_figheight())}
    style: Any = {
        "ncols": 7,
        "frameon": False,
        "fontsize": 8,
        "columnspacing": 1.2,
        "handlelength": 1.4,
    }
    figure.legend(list(entries.values()), list(entries), **place, **style)
