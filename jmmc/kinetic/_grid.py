"""Equal cells on an interval or a rectangle."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmmc._errors import InputError, fits_in_memory, whole_number

_MOST_OUTSIDE = 1e-3


class Grid:
    """`cells` cells from `low` to `high`. Each is a number, or a pair for two dimensions."""

    def __init__(self, low: Any, high: Any, cells: Any) -> None:
        try:
            lows, highs, counts = np.broadcast_arrays(np.atleast_1d(low), high, cells)
            fine = (
                lows.shape in ((1,), (2,))
                and np.isfinite(highs - lows).all()
                and (lows < highs).all()
            )
        except (TypeError, ValueError):
            fine = False
        if not fine:
            raise InputError(f"A Grid from {low} to {high}: give one or two finite, rising ranges.")
        self.shape = tuple(whole_number("A Grid's cells", n, 4) for n in counts)
        self._low, self._high, self._size = (
            lows.astype(float),
            highs.astype(float),
            math.prod(self.shape),
        )
        fits_in_memory(f"A grid of {self._size:,} cells", 4000.0 * self._size, "Use fewer cells.")
        self._width = (self._high - self._low) / self.shape
        self.volume = float(self._width.prod())
        self.axes = [
            low + width * (np.arange(n) + 0.5)
            for low, width, n in zip(self._low, self._width, self.shape, strict=True)
        ]
        self._points = np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(self._size, -1)

    def __repr__(self) -> str:
        return f"Grid({self._low.tolist()}, {self._high.tolist()}, {list(self.shape)})"


def masses(grid: Grid, log_density: Callable[[Any], Any], what: str) -> np.ndarray:
    """Each cell's probability. Refuses a grid outside which there is more to be seen."""
    around = Grid(
        2 * grid._low - grid._high,
        2 * grid._high - grid._low,
        np.minimum(3 * np.array(grid.shape), 300),
    )
    outside = around._points[((around._points < grid._low) | (around._points > grid._high)).any(1)]
    logs = np.asarray(jax.jit(jax.vmap(log_density))(np.concatenate([grid._points, outside])))
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    heights = np.exp(logs - np.nan_to_num(logs.max()))
    inside, lost = heights[: grid._size], heights[grid._size :].sum() * around.volume / grid.volume
    if not lost < _MOST_OUTSIDE * inside.sum():
        share = lost / (lost + inside.sum()) if lost else 1.0
        raise InputError(f"{grid} cuts off at least {share:.2%} of the {what}'s mass. Widen it.")
    if inside.max() > 0.5 * inside.sum():
        raise InputError(f"One cell of {grid} holds most of the {what}'s mass. Use more cells.")
    return inside / inside.sum()


def check_start(start: Any, dimension: int) -> None:
    if not hasattr(start, "log_prob") or math.prod(start.shape()) != dimension:
        raise InputError(
            f"start is {start!r}; give a NumPyro distribution of {dimension} number(s)."
        )


def start_masses(grid: Grid, start: Any) -> np.ndarray:
    check_start(start, len(grid.shape))
    return masses(grid, lambda x: jnp.sum(start.log_prob(x.reshape(start.shape()))), "start")


def target_masses(grid: Grid, kernel: Any) -> np.ndarray:
    if getattr(kernel, "changing", True):
        raise InputError("The kinetic limits need a jmmc.mmc.Kernel whose target does not change.")
    return masses(grid, lambda x: kernel.init(x).point.log_density, "target")


def checked_times(times: Any, positive: bool) -> np.ndarray:
    times = np.atleast_1d(np.asarray(times, float))
    if (
        times.ndim != 1
        or len(times) < 2
        or not np.isfinite(times).all()
        or (np.diff(times) <= 0).any()
    ):
        raise InputError(
            f"times is {times}; give two or more rising times. The first is the start's."
        )
    if positive and times[0] <= 0:
        raise InputError(f"times starts at {times[0]:g}; a running mean needs a start after s = 0.")
    return times
