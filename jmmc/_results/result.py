"""`Result` and `load`."""

import functools
import os
import textwrap
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jmmc._files import write_atomically
from jmmc._results import tables
from jmmc._results.record import Arrays, Record

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Result:
    """Draws and a verdict, from `fit`, `sample`, `match` or `load`."""

    def __init__(self, record: Record, predict: Callable[[], Arrays] | None = None) -> None:
        self._record, self._predict = record, predict

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Parameter name → equally weighted draws, of shape (chains, draws, ...)."""
        return self._record.draws

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self._record.warnings

    @property
    def warnings(self) -> list[str]:
        """For each check that failed, its cause and its remedy."""
        return self._record.warnings

    @property
    def notes(self) -> list[str]:
        """What was read, and what is worth knowing without failing the verdict."""
        return self._record.notes

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood; None for `match`, and without a proper prior."""
        return self._record.log_evidence

    @property
    def log_evidence_error(self) -> float | None:
        """The standard error of `log_evidence`."""
        return self._record.log_evidence_error

    @property
    def info(self) -> dict[str, Any]:
        """How the run went: its seed, its solver, its count of solves."""
        return self._record.info

    def summary(self) -> pd.DataFrame:
        """For each parameter: mean, sd, quantiles, and for chains mcse, ess and r_hat."""
        return self._summary.copy()

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        rows = [
            (x.mean(), x.std(ddof=min(1, x.size - 1)), *np.quantile(x, [0.05, 0.5, 0.95]))
            for x in map(np.ravel, self._record.columns())
        ]
        index = pd.Index(self._record.names(), name="parameter")
        table = pd.DataFrame(rows, index, ["mean", "sd", "5%", "50%", "95%"])
        return table.assign(**self._record.diagnostics)

    def __repr__(self) -> str:
        formats = dict.fromkeys(self._summary, "{:.4g}".format)
        formats |= {"mcse": "{:.2g}".format, "ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        table, brief = tables.shared_and_brief(self._record, self._summary)
        lines = [table.rename_axis(None).to_string(formatters=formats), ""] * bool(len(table))
        if len(brief):
            lines += [
                f"The means of {len(self._record.labels):,} subjects; summary() has each.",
                brief.to_string(float_format="{:.4g}".format),
                "",
            ]
        if self.log_evidence is not None:
            lines.append(f"Log evidence: {self.log_evidence:.3f} +/- {self.log_evidence_error:.3f}")
        remarks = [f"Note: {note}" for note in self.notes]
        remarks.append("Verdict: ok" if self.ok else "Verdict: NOT OK. Do not trust these numbers.")
        remarks += [f"- {warning}" for warning in self.warnings]
        wrap = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
        wrap.break_long_words = False
        return "\n".join([*lines, *map(wrap.fill, remarks)])

    def to_datatree(self) -> "xr.DataTree":
        """ArviZ's layout: `posterior`, `sample_stats`, `observed_data` and more."""
        from jmmc._results import storage

        return storage.to_datatree(self._whole())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write netCDF, atomically. Of several processes, only the first writes."""
        from jmmc._results import storage

        if self.info.get("processes", 1) == 1 or _is_first_process():
            write_atomically({Path(path).expanduser(): storage.to_bytes(self._whole())})

    def plot_corner(self, parameters: list[str] | None = None) -> "Figure":
        """Each parameter's distribution, and each pair's. Unset, the first ten are shown."""
        from jmmc._results import plots

        return plots.corner(self._record, parameters)

    def plot_traces(self, parameters: list[str] | None = None) -> "Figure":
        """A few chains of each parameter, over the band that all chains fill."""
        from jmmc._results import plots

        return plots.traces(self._record, parameters)

    def plot_marginals(self, parameters: list[str] | None = None) -> "Figure":
        """Each parameter's distribution against its prior."""
        from jmmc._results import plots

        return plots.marginals(self._record, parameters)

    def plot_predictive(self) -> "Figure":
        """What the model predicts, with its noise, against the data."""
        from jmmc._results import plots

        return plots.predictive(self._whole())

    def _whole(self) -> Record:
        """The predictive band needs its own compilation, so it waits until it is asked for."""
        if self._predict is not None:
            self._record.extras |= self._predict()
            self._predict = None
        return self._record

    def __reduce__(self) -> Any:
        return Result, (self._whole(),)


def load(path: str | os.PathLike[str]) -> Result:
    """Open what `Result.save` or the command line wrote."""
    from jmmc._results import storage

    return Result(storage.read(Path(path).expanduser()))


def announce(result: Result, stacklevel: int) -> Result:
    if not result.ok:
        message = f"The result is not to be trusted. {' '.join(result.warnings)}"
        warnings.warn(message, UserWarning, stacklevel=stacklevel + 1)
    return result


@functools.cache
def library_versions() -> dict[str, str]:
    return {
        name: metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "numpyro", "numpy")
    }


def _is_first_process() -> bool:
    import jax

    return jax.process_index() == 0
