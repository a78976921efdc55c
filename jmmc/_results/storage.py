"""A record as ArviZ's DataTree, and as netCDF. docs/files.md has the format."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import jmmc
from jmmc._errors import InputError
from jmmc._results.record import Arrays, Record, joined_values

FORMAT_VERSION = 5
_GROUPS = {
    "draws": "posterior",
    "stats": "sample_stats",
    "observed": "observed_data",
    "constants": "constant_data",
    "diagnostics": "diagnostics",
    "extras": "jmmc_extras",
    "replicated": "posterior_predictive",
    "log_likelihood": "log_likelihood",
    "log_prior": "log_prior",
}
_SINCE = {"posterior_predictive": 2, "log_likelihood": 2, "log_prior": 5}  # of the formats
_PLAIN = ("warnings", "notes", "log_evidence", "log_evidence_error", "info", "labels")


def to_datatree(record: Record, by_experiment: bool = False) -> xr.DataTree:
    header = {name: getattr(record, name) for name in (*_PLAIN, "per_experiment")}
    header["variables"], groups = {}, {}
    for field, group in _GROUPS.items():
        arrays = getattr(record, field)
        stored = _storable_names(arrays)
        header["variables"][group] = stored
        if arrays:
            groups[group] = _dataset(record, field, {stored[k]: v for k, v in arrays.items()})
    if record.log_likelihood and len(record.observed) > 1:
        groups |= _by_value(record, groups)
    if by_experiment:
        groups["log_likelihood"] = _by_experiment(record)
    if "prior" in record.extras:
        groups["prior"] = _prior(record, header["variables"]["posterior"])
    attrs = {
        "inference_library": "jmmc",
        "inference_library_version": jmmc.__version__,
        "format_version": FORMAT_VERSION,
        "seed": record.info["seed"],
        "ok": int(not record.warnings),
        "jmmc": json.dumps(header, default=lambda numpy_value: numpy_value.tolist()),
    }
    attrs |= {f"{name}_version": version for name, version in record.info["versions"].items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _storable_names(arrays: Arrays) -> dict[str, str]:
    """netCDF reads a slash as a path, and a variable named like a dimension as its coordinate."""
    stored: dict[str, str] = {}
    for name in arrays:
        safe = name.replace("/", " per ")
        while safe in ("obs_id", "value_id", ".", "", *stored.values()) or (
            safe != name and safe in arrays
        ):
            safe += "_"
        stored[name] = safe
    return stored


def _dataset(record: Record, field: str, arrays: Arrays) -> xr.Dataset:
    leading = {"draws": ["chain", "draw"], "stats": ["chain", "draw"], "diagnostics": ["quantity"]}
    leading |= {"observed": ["obs_id"], "constants": ["obs_id"], "extras": []}
    leading |= {"log_prior": ["chain", "draw"]}
    leading |= {name: ["chain", "draw", "obs_id"] for name in ("replicated", "log_likelihood")}
    variables, coords = {}, dict[str, Any]()
    for name, value in arrays.items():
        dims = leading[field] + ["experiment"] * (
            field == "draws" and name in record.per_experiment
        )
        has_occasions = field == "draws" and name in record.occasions() and "occasion" not in arrays
        dims += ["occasion"] * has_occasions
        dims += [f"{name}_dim_{i}" for i in range(value.ndim - len(dims))]
        variables[name] = (dims, value)
        if field != "extras":
            coords |= {dim: np.arange(size) for dim, size in zip(dims, value.shape, strict=True)}
    named = {"experiment": record.labels, "quantity": record.names()}
    named |= {"occasion": record.info.get("occasions", [])}
    if field in ("replicated", "log_likelihood"):
        coords |= {"chain": record.extras["some chains"], "draw": record.extras["some draws"]}
    if field == "log_likelihood" and len(record.observed) == 1:
        coords["obs_id"] = np.flatnonzero(~np.isnan(*record.observed.values()))
    return xr.Dataset(variables, coords | {k: v for k, v in named.items() if k in coords})


def _by_value(record: Record, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The data and their replicates once more, joined as the log likelihood of several columns is.

    ArviZ pairs the three by their name and their labels.
    """
    observed = record.observed
    labels = [f"{k}[{i}]" for k in sorted(observed) for i in np.flatnonzero(~np.isnan(observed[k]))]
    found = {"log_likelihood": groups["log_likelihood"].rename(obs_id="value_id")}
    for group, columns in (
        ("observed_data", observed),
        ("posterior_predictive", record.replicated),
    ):
        ((name, values),) = joined_values(observed, columns).items()
        dims = ["chain", "draw", "value_id"][-values.ndim :]
        found[group] = groups[group].assign({name: (dims, values)})
    return {group: each.assign_coords(value_id=labels) for group, each in found.items()}


def _by_experiment(record: Record) -> xr.Dataset:
    if "by experiment" in record.extras:
        values, draws = record.extras["by experiment"], record.extras["by experiment draws"]
        chains = np.arange(len(values))
    elif record.log_likelihood and not record.per_experiment:
        owners = dict.fromkeys(record.observed, record.constants["experiment"])
        ((owner,), (each,)) = (
            joined_values(record.observed, owners).values(),
            record.log_likelihood.values(),
        )
        values = np.stack(
            [each[..., owner == i].sum(-1, float) for i in range(len(record.labels))], -1
        )
        chains, draws = record.extras["some chains"], record.extras["some draws"]
    else:
        raise InputError(
            "This result has no likelihood for each experiment. That needs a finished fit of this "
            "version, and for a population one that was sampled subject by subject."
        )
    coords = {"chain": chains, "draw": draws, "experiment": record.labels}
    return xr.Dataset({"experiments": (list(coords), values)}, coords)


def _prior(record: Record, stored: dict[str, str]) -> xr.Dataset:
    columns, owners = record.extras["prior"], record.owners()
    arrays = {
        stored[name]: columns[:, owners == name].reshape(1, len(columns), *value.shape[2:])
        for name, value in record.draws.items()
    }
    return _dataset(record, "draws", arrays)


def to_bytes(record: Record) -> bytes:
    return to_datatree(record).to_netcdf(engine="h5netcdf")  # type: ignore[return-value]


def read(path: Path) -> Record:
    if not path.is_file():
        raise InputError(f"There is no result file {path}. Give the path of a posterior.nc.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return _record_of(tree, path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a jmmc result ({type(error).__name__}: {error}). "
            "Use a file that Result.save or the command line wrote."
        ) from error


def _record_of(tree: xr.DataTree, path: Path) -> Record:
    version = int(tree.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this jmmc reads up to {FORMAT_VERSION}. "
            "Upgrade jmmc."
        )
    header = json.loads(tree.attrs["jmmc"])
    variables = header.pop("variables")
    arrays: dict[str, Any] = {
        field: {name: tree[group][stored].to_numpy() for name, stored in variables[group].items()}
        for field, group in _GROUPS.items()
        if group in variables or version >= _SINCE.get(group, 1)
    }
    if version == 2 and arrays["log_likelihood"]:
        arrays["log_likelihood"] = _in_order_of_names(arrays["observed"], arrays["log_likelihood"])
    return Record(**header, **arrays)


def _in_order_of_names(observed: Arrays, log_likelihood: Arrays) -> Arrays:
    """Version 2 joined the columns in the order in which the model gave them."""
    (values,), columns = log_likelihood.values(), {}
    for name, column in observed.items():
        is_seen = ~np.isnan(column)
        columns[name] = np.empty((*values.shape[:-1], len(column)), values.dtype)
        columns[name][..., is_seen], values = np.split(values, [is_seen.sum()], -1)
    return joined_values(observed, columns)
