"""`Prediction`."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmmc._errors import InputError, listed
from jmmc._results.record import LEVELS, Record, dates_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_ONCE = 2**21  # numbers


class Prediction:
    """What `predict` returns. Rows are the design's, in its order, less the dose rows."""

    def __init__(
        self,
        record: Record,
        states: Any,
        parameters: Any,
        failed: int,
        outputs: dict[str, np.ndarray] | None = None,
        measure: Callable[..., dict[str, np.ndarray]] | None = None,
    ) -> None:
        self._record, self._states = record, states
        self._parameters, self._failed = parameters, failed
        self._outputs, self._measure = outputs or {}, measure

    def __reduce__(self) -> Any:
        """The model's functions stay behind."""
        own = self._record, self._states, self._parameters, self._failed, self._outputs
        return Prediction, own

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

    @property
    def outputs(self) -> dict[str, np.ndarray]:
        """Each output → its values, without noise, of shape (draws, rows)."""
        return self._outputs

    def metrics(self, name: str, start: Any, end: Any, above: float | None = None) -> "Metrics":
        """An output's `area`, `peak`, `peak_time` and `trough` from `start` to `end`.

        With `above`, there is also the `time_above` that level. Each is (draws, experiments).
        They come from a solve of their own, so the design's rows may lie anywhere.
        A dose at `start` counts, and one at `end` does not.
        """
        if name not in self._outputs:
            raise InputError(
                f"There is no output {name!r}; there are {listed(self._outputs)}. Name it in "
                "outputs=, of the Model or of predict."
            )
        if self._measure is None:
            raise InputError("This copy of a prediction has no model to solve. Call predict again.")
        return Metrics(self._measure(name, start, end, above))

    def summary(self) -> pd.DataFrame:
        """For each column or output, and each row: the time, and the mean, sd and quantiles."""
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
        named = {f"{k} (output)" if k in self.draws else k: x for k, x in self._outputs.items()}
        return {name: _described(values) for name, values in (self.draws | named).items()}

    def plot(
        self,
        columns: Any = None,
        experiments: Any = None,
        *,
        log: bool = False,
        beside: "Mapping[str, Prediction] | None" = None,
    ) -> "Figure":
        """The median and bands of the columns and outputs over time, and the design's data.

        `beside` has further scenarios by their names, which are drawn side by side with this one.
        The other arguments are those of `Result.plot_predictive`.
        """
        from jmmc._results.figures import curves

        others = {} if beside is None else beside
        if not isinstance(others, Mapping) or not all(
            isinstance(x, Prediction) for x in others.values()
        ):
            raise InputError("beside must be a dict from the names of scenarios to predictions.")
        own = next((str(name) for name, each in others.items() if each is self), "as it is")
        scenarios = {
            str(name): (each._record, {k: x[2:] for k, x in each._figures.items()})
            for name, each in {own: self, **others}.items()
        }
        return curves.prediction(scenarios, columns, experiments, log)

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


class Metrics(dict[str, np.ndarray]):
    """A dict whose entries are attributes too."""

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(f"There is no {name}; there are {listed(self)}.")
        return self[name]


def _described(values: np.ndarray) -> np.ndarray:
    """Each row's mean, sd and quantiles, a few rows at a time so as to copy little."""
    solved = ~np.isnan(values[:, :: max(1, values.shape[1] // 100)]).all(1)
    parts, step = [], max(1, _AT_ONCE // len(values))
    for first in range(0, values.shape[1], step):
        x = values[solved if solved.any() else ~solved, first : first + step]
        with np.errstate(all="ignore"):
            parts.append([x.mean(0), x.std(0), *np.quantile(x, LEVELS, axis=0)])
    return np.concatenate(parts, 1)
