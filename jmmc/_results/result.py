"""`Result` and `load`."""

import dataclasses
import functools
import os
import textwrap
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jmmc
from jmmc._errors import warn
from jmmc._files import write_atomically
from jmmc._results import sensitivity, tables
from jmmc._results.combinations import Combinations
from jmmc._results.modes import Modes
from jmmc._results.record import Record

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


class Result:
    """Draws and a verdict, from `fit`, `approximate`, `sample`, `match` or `load`."""

    def __init__(self, record: Record, finish: Callable[[Record], Record] | None = None) -> None:
        self._record, self._finish = record, finish
        self._has_said = ""  # the note that was printed before the run

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Equally weighted (chains, draws, ...) of each parameter and derived quantity."""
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
        """The standard error of `log_evidence`; infinite if the result is not ok."""
        return self._record.log_evidence_error

    @property
    def info(self) -> dict[str, Any]:
        """How the run went: its seed, its solver, its count of solves."""
        return self._record.info

    @property
    def modes(self) -> pd.DataFrame:
        """A row for each separate mode, heaviest first.

        It has the mode's `share` of the draws, the best `log_likelihood` found in it, and the
        parameters there.
        """
        return Modes(self._record).table()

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
        table, brief = tables.shown(self._record, self._summary)
        lines = [table.to_string(), ""] * bool(len(table))
        if len(brief):
            title = f"The means of {len(self._record.labels):,} subjects; summary() has each."
            lines += [title, brief.to_string(), ""]
        if len(by_mode := tables.by_mode(self._record)):
            lines += ["Mode by mode, as mean (sd):", by_mode.to_string(), ""]
        lines += filter(None, [tables.evidence(self._record)])
        remarks = [f"Note: {note}" for note in self.notes if note != self._has_said]
        remarks.append("Verdict: ok" if self.ok else "Verdict: NOT OK. Do not trust these numbers.")
        remarks += [f"- {warning}" for warning in self.warnings]
        wrap = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
        wrap.break_long_words = False
        return "\n".join([*lines, *map(wrap.fill, remarks)])

    def _repr_html_(self) -> str:
        from jmmc._results import report

        notes = [note for note in self.notes if note != self._has_said]
        return report.fragment(dataclasses.replace(self._record, notes=notes), self._summary)

    def to_datatree(self, *, by_experiment: bool = False) -> "xr.DataTree":
        """ArviZ's layout: `posterior`, `prior`, `log_likelihood` and more.

        With `by_experiment`, `log_likelihood` has an entry for each experiment, with its own
        parameters integrated out. ArviZ's `loo` and `compare` then leave one subject out.
        """
        from jmmc._results import storage

        return storage.to_datatree(self._whole(), by_experiment)

    def combinations(self) -> pd.DataFrame:
        """The products of powers of the shared parameters that the data determine, best first.

        Each parameter's column is its exponent, or its weight if it may be negative.
        `shrinkage` is the share of the prior's sd that the data have taken away, and at least 0.5.
        `sd` is that of the product's logarithm, so 0.03 means that it is known to 3%.
        """
        return Combinations.of(self._record).table()

    def prior_sensitivity(
        self, power: float = sensitivity.POWER, priors: Any = None
    ) -> pd.DataFrame:
        """How each shared quantity moves when the prior, or the likelihood, is raised to a power.

        `prior` and `likelihood` are ArviZ's sensitivities, which matter from 0.05 on.
        At `power`, each also has the mean's `shift` in sds, the `sd_ratio`, and the weights'
        `pareto_k`, above 0.7 of which those two cannot be trusted. `note` says all this in words.
        `priors` names those to raise; unset, all that depend on no other parameter.
        No power moves a bound, so this is blind to the bounds of a flat prior.
        """
        found = sensitivity.table(self._whole(), power, priors)
        if found.filter(like="pareto_k").max(axis=None) > sensitivity.UNRELIABLE:
            warn([f"At power={power:g} reweighting cannot be trusted. Take one nearer to 1."])
        return found

    def shrinkage(self) -> pd.DataFrame:
        """For each random effect of a population: its law's sd, that of the subjects' means, and
        the share by which the second falls short. Effects are on the unconstrained scale."""
        from jmmc._results import population

        return population.shrinkage(self._whole())

    def residuals(self) -> pd.DataFrame:
        """For each of a population's values that is not censored: `pred`, `ipred` and `npde`.

        `pred` is the typical subject's prediction, and `ipred` the subject's own.
        """
        from jmmc._results import population

        return population.residuals(self._whole())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write netCDF, atomically. Of several processes, only the first writes."""
        from jmmc._results import storage

        self._write(path, lambda: storage.to_bytes(self._whole()))

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file, which needs no network: the verdict, the table and the figures."""
        from jmmc._results import figures, report

        def page() -> bytes:
            record = self._whole()
            drawn = {name: figures.png(record, name) for name in report.figures_of(record)}
            return report.page(record, self._summary, drawn)

        self._write(path, page)

    def _write(self, path: str | os.PathLike[str], content: Callable[[], bytes]) -> None:
        if self.info.get("processes", 1) == 1 or _is_first_process():
            write_atomically({Path(path).expanduser(): content()})

    def plot_corner(self, parameters: list[str] | None = None) -> "Figure":
        """Each parameter's distribution, and each pair's. Unset, the first ten are shown."""
        from jmmc._results.figures import parameters as figures

        return figures.corner(self._record, parameters)

    def plot_traces(self, parameters: list[str] | None = None) -> "Figure":
        """A few chains of each parameter, over the band that all chains fill."""
        from jmmc._results.figures import parameters as figures

        return figures.traces(self._record, parameters)

    def plot_marginals(self, parameters: list[str] | None = None) -> "Figure":
        """Each parameter's distribution against its prior."""
        from jmmc._results.figures import parameters as figures

        return figures.marginals(self._record, parameters)

    def plot_predictive(
        self, columns: Any = None, experiments: Any = None, *, log: bool = False
    ) -> "Figure":
        """What the model predicts, with its noise, against the data.

        `columns` and `experiments` are names and labels; unset, all, and the first twelve.
        `log` puts the values on a logarithmic axis.
        """
        from jmmc._results.figures import curves

        return curves.predictive(self._whole(), columns, experiments, log)

    def plot_goodness(self, columns: Any = None, *, log: bool | None = None) -> "Figure":
        """A population's values against `pred` and `ipred`, and its NPDE against time and `pred`.

        Unless `log` says otherwise, values that span over two decades get logarithmic axes.
        """
        from jmmc._results.figures import population

        return population.goodness(self._whole(), columns, log)

    def plot_effects(self, covariates: Any = None) -> "Figure":
        """The subjects' mean random effects against columns that describe them.

        Those are the constant inputs and such columns of the data; unset, the first six.
        """
        from jmmc._results.figures import population

        return population.effects(self._whole(), covariates)

    def plot_visual_check(
        self,
        columns: Any = None,
        *,
        by: str | None = None,
        corrected: bool = False,
        log: bool | None = None,
        after_dose: bool = False,
    ) -> "Figure":
        """The data's percentiles over those of studies that are simulated with new subjects.

        by: a covariate, an input or "occasion", which gives a panel for each stratum.
        corrected: whether each value is scaled by its `pred` (prediction correction).
        log: whether the values' axis is logarithmic; unset, if they span over two decades.
        after_dose: whether time counts from the last dose.
        """
        from jmmc._results.figures import population

        return population.visual_check(self._whole(), columns, by, corrected, log, after_dose)

    def plot_survival(self, columns: Any = None, *, by: str | None = None) -> "Figure":
        """For each Hazard column, the model's band over the Kaplan–Meier curve, by stratum."""
        from jmmc._results.figures import population

        return population.survival(self._whole(), columns, by)

    def _whole(self) -> Record:
        """The predictions need their own compilation, so they wait until they are asked for."""
        if self._finish is not None:
            self._record, self._finish = self._finish(self._record), None
        return self._record

    def __reduce__(self) -> Any:
        return Result, (self._whole(),)


def load(path: str | os.PathLike[str]) -> Result:
    """Open what `Result.save` or the command line wrote."""
    from jmmc._results import storage

    return Result(storage.read(Path(path).expanduser()))


def announce(result: Result, has_said: str = "") -> Result:
    """`has_said` is a note that the user has seen already, and that printing leaves out."""
    result._has_said = has_said
    if not result.ok:
        warn([f"The result is not to be trusted. {' '.join(result.warnings)}"])
    return result


@functools.cache
def library_versions() -> dict[str, str]:
    return {"jmmc": jmmc.__version__} | {
        name: metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "numpyro", "numpy")
    }


def _is_first_process() -> bool:
    import jax

    return jax.process_index() == 0
