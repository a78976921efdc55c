"""`Prediction`."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmmc._results.record import LEVELS, Record, dates_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_ONCE = 2**21  # numbers


class Prediction:
    """What `predict` returns. Rows are the design's, in its order, less the dose rows."""

    def __init__(self, record: Record, states: Any, parameters: Any, failed: int) -> None:
        self._record, self._states = record, states
        self._parameters, self._failed = parameters, failed

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Each observed column → simulated values with their noise, of shape (draws, rows)."""
        return self._record.draws

    @property
    def states(self) -> Any:
        """The state's pytree, without noise, with leaves of shape (draws, rows, ...)."""
        return self._states

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The set behind each draw."""
        return self._parameters

    @property
    def failed(self) -> int:
        """How many draws blew up. From the priors they are left out, and from a result NaN."""
        return self._failed

    def summary(self) -> pd.DataFrame:
        """For each column and row: the time, and the mean, sd and quantiles of the draws."""
        record, parts = self._record, []
        times = record.constants.get("written time", record.constants["time"])
        place = {"time": dates_of(record, times)}
        if occasion := record.info.get("occasion"):
            place = {occasion: record.constants["occasion"]} | place
        if by := record.info["by"]:
            place = {by: np.array(record.labels)[record.constants["experiment"]]} | place
        for name, (mean, sd, low, _, middle, _, high) in self._figures.items():
            figures = {"mean": mean, "sd": sd, "5%": low, "50%": middle, "95%": high}
            parts.append(pd.DataFrame(place | {"column": name} | figures))
        return pd.concat(parts, ignore_index=True)

    @functools.cached_property
    def _figures(self) -> dict[str, np.ndarray]:
        return {name: _described(values) for name, values in self.draws.items()}

    def plot(self, columns: Any = None, experiments: Any = None, *, log: bool = False) -> "Figure":
        """The median and bands over time, and any data that the design holds.

        The arguments are those of `Result.plot_predictive`.
        """
        from jmmc._results.figures import curves

        quantiles = {name: figures[2:] for name, figures in self._figures.items()}
        return curves.prediction(self._record, quantiles, columns, experiments, log)

    def __repr__(self) -> str:
        table = self.summary().to_string(index=False, max_rows=20, float_format="{:.4g}".format)
        return "\n".join([table, "", *self._remarks()])

    def _repr_html_(self) -> str:
        from jmmc._results import report

        return report.prediction(self.summary(), self._remarks())

    def _remarks(self) -> list[str]:
        draws, rows = next(iter(self.draws.values())).shape
        lost = self.failed and self._record.info["is_prior"]
        more = f"; {self.failed:,} more blew up, and were left out" if lost else ""
        return [f"{draws:,} draws of {rows:,} rows{more}.", *self._record.notes]


def _described(values: np.ndarray) -> np.ndarray:
    """Each row's mean, sd and quantiles, a few rows at a time so as to copy little."""
    solved = ~np.isnan(values[:, :: max(1, values.shape[1] // 100)]).all(1)
    parts, step = [], max(1, _AT_ONCE // len(values))
    for first in range(0, values.shape[1], step):
        x = values[solved if solved.any() else ~solved, first : first + step]
        with np.errstate(all="ignore"):
            parts.append([x.mean(0), x.std(0), *np.quantile(x, LEVELS, axis=0)])
    return np.concatenate(parts, 1)
