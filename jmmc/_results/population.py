"""What pharmacometricians read of a population: predictions, NPDE, random effects, shrinkage."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jmmc._errors import InputError, listed
from jmmc._results.record import Record, scalar_names

_OCCASION = "input occasion index"
_MOST_STRATA = 6
_RIDGE = 1e-3  # of the correlations, which the simulated studies may be too few to fix


def has_diagnostics(record: Record) -> bool:
    return "effects" in record.extras


def check_has_diagnostics(record: Record) -> None:
    if not has_diagnostics(record):
        raise InputError(
            "This result has no simulations of a population. They need a PerExperiment parameter, "
            "at least five subjects and at most 30,000 rows. If it is an older file, fit again."
        )


def stored(record: Record, kind: str, column: str) -> np.ndarray | None:
    return record.extras.get(f"{kind} {list(record.observed).index(column)}")


def elapsed(record: Record, after_dose: bool = False) -> np.ndarray:
    """For each row, the time since the state last started, or since the last dose.

    A row at the time of a reset counts with the rows before it. NaN before the first dose.
    """
    experiment, time = record.constants["experiment"], record.constants["time"]
    origins = np.column_stack([np.arange(len(record.labels)), record.extras["origin"]])
    resets = record.extras.get("resets", origins[:0])
    if after_dose and "doses" not in record.extras:
        raise InputError("after_dose is set, and this result knows of no dose. Leave it out.")
    marks = record.extras["doses"] if after_dose else np.concatenate([origins, resets])
    marks = np.sort(marks[:, 0] + 1j * marks[:, 1])  # complex numbers sort by their real part first
    finite = experiment + 1j * np.where(np.isfinite(time), time, 0)
    # A sample at a dose's time is a trough if there is an earlier dose.
    before = np.searchsorted(marks, finite) - 1
    is_first = (before < 0) | (marks.real[before] != experiment)
    last = np.where(is_first, np.searchsorted(marks, finite, "right") - 1, before)
    is_known = (last >= 0) & (marks.real[last] == experiment) & np.isfinite(time)
    return np.where(is_known, time - marks.imag[last], np.nan)


def residuals(record: Record) -> pd.DataFrame:
    check_has_diagnostics(record)
    parts, simulated, times = [], [], elapsed(record)
    for name in record.measured():
        values, made = record.observed[name], stored(record, "new subjects", name)
        predictions = stored(record, "predictions", name)
        typical, own = np.full((2, len(values)), np.nan) if predictions is None else predictions
        is_exact = record.constants.get(f"censored {name}", np.zeros(len(values))) == 0
        rows = np.flatnonzero(~np.isnan(values) & is_exact)
        columns = {"experiment": record.constants["experiment"], "time": times, "value": values}
        columns |= {"pred": typical, "ipred": own}
        parts.append(pd.DataFrame({k: x[rows] for k, x in columns.items()}).assign(column=name))
        assert made is not None
        simulated.append(made[:, rows])
    if not parts:
        raise InputError("No column of this result is a measurement. Use plot_survival.")
    table = pd.concat(parts, ignore_index=True)
    table["npde"] = npde(table.value.to_numpy(), np.hstack(simulated), table.experiment.to_numpy())
    table["experiment"] = np.array(record.labels)[table.experiment]
    return table[["experiment", "time", "column", "value", "pred", "ipred", "npde"]]


def npde(values: np.ndarray, simulated: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Normalised prediction distribution errors (Brendel and others, 2006).

    Each subject's values are decorrelated as normal scores, which suits any noise law.
    The data are treated as one more study, so under a right model each error is exactly uniform.
    """
    rng, found = np.random.default_rng(0), np.empty(len(values))
    studies = np.vstack([values.astype(simulated.dtype), simulated])
    for rows in pd.Series(subject).groupby(subject).indices.values():
        own = studies[:, rows]
        z = _normal_scores(own[np.isfinite(own).all(1)], rng)
        root = np.linalg.cholesky(z.T @ z / len(z) + _RIDGE * np.eye(len(rows)))
        found[rows] = _normal_scores(np.linalg.solve(root, z.T).T, rng)[0]
    return found


def _normal_scores(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Within each column. Ties, as of counts, are broken at random."""
    ranks = np.lexsort([rng.random(x.shape), x], axis=0).argsort(0)
    return ndtri((ranks + 0.5) / len(x))


def effects(record: Record) -> pd.DataFrame:
    """A row for each subject, occasion and effect: the posterior mean `eta`, and its law's `sd`."""
    check_has_diagnostics(record)
    (eta, sd), parts, first = record.extras["effects"], [], 0
    for name, shape in record.info["effects"].items():
        count = len(record.occasions().get(name, [0]))
        kinds = scalar_names({name: tuple(shape[name in record.occasions() :])})
        has_rows = np.ones((len(eta), count), bool)
        if name in record.occasions():
            has_rows[:] = False
            has_rows[record.constants["experiment"], record.constants[_OCCASION].astype(int)] = True
        subject, occasion = np.nonzero(has_rows)
        for i, kind in enumerate(kinds):
            at = subject, first + occasion * len(kinds) + i
            parts.append(
                pd.DataFrame({"effect": kind, "subject": subject, "eta": eta[at], "sd": sd[at]})
            )
        first += count * len(kinds)
    return pd.concat(parts, ignore_index=True)


def shrinkage(record: Record) -> pd.DataFrame:
    table = effects(record)
    groups = table.assign(z=table.eta / table.sd).groupby("effect", sort=False)
    found = {
        "sd": groups.sd.mean(),
        "sd of means": groups.eta.std(),
        "shrinkage": 1 - groups.z.std(),
    }
    return pd.DataFrame(found)


def strata(record: Record, by: str | None) -> dict[str, np.ndarray]:
    """Each stratum's title, and a mask of its rows. Many numbers are cut into three."""
    experiment = record.constants["experiment"]
    if by is None:
        return {"": np.ones(len(experiment), bool)}
    known = {k: pd.Series(x).to_numpy()[experiment] for k, x in covariates(record).items()}
    known |= {
        k.removeprefix("input "): x
        for k, x in record.constants.items()
        if k.startswith("input ") and k.removeprefix("input ") not in known
    }
    if (index := known.pop(_OCCASION.removeprefix("input "), None)) is not None:
        known.setdefault("occasion", np.array(record.info["occasions"])[index.astype(int)])
    if by not in known:
        raise InputError(f"by is {by!r}; use one of {listed(known)}, or add that column to inputs.")
    values = pd.Series(known[by])
    if values.nunique() > _MOST_STRATA and pd.api.types.is_numeric_dtype(values):
        once = values[~pd.DataFrame({"who": experiment, "value": values}).duplicated()]
        groups = values.dropna().groupby(
            np.searchsorted(once.quantile([1 / 3, 2 / 3]), values.dropna())
        )
        titles = {f"{by} {x.min():.4g} to {x.max():.4g}": x.index for _, x in groups}
    else:
        titles = {f"{by} {as_text(value)}": x.index for value, x in values.groupby(values)}
    return {title: np.isin(values.index, rows) for title, rows in titles.items()}


def covariates(record: Record) -> dict[str, list]:
    """Those that differ between experiments."""
    return {k: x for k, x in record.info.get("covariates", {}).items() if len(set(x)) > 1}


def as_text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
