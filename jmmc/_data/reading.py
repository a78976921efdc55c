"""Read a source into a `Table`: check it, sort it, and say what was read and what is in doubt."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data import ignored, inputs, occasions, order
from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.covariates import unused_covariates
from jmmc._data.dose_columns import read_doses
from jmmc._data.dosing import history_of
from jmmc._data.inputs import Knots
from jmmc._data.labels import experiments, look_alikes
from jmmc._data.names import Wanted
from jmmc._data.numbers import is_number
from jmmc._data.observations import Observations, near_misses, places_of, read_observations
from jmmc._data.sources import open_source
from jmmc._data.table import Table
from jmmc._data.times import SECONDS, is_time, read_times
from jmmc._errors import InputError, listed, one_of, suggestion


def read_table(data: Any, wanted: Wanted, reading: Reading) -> Table:
    _check_options(wanted, reading)
    columns: Any = {name: reading.get(name) for name in ("long", "censored", "occasion")}
    wanted = dataclasses.replace(wanted, **columns)
    cells = source = _without_units(open_source(data, wanted, reading), reading)
    written, first_date, warnings = read_times(cells, wanted, reading)
    is_event = is_dose = skipped = np.zeros(len(written), bool)
    doses = None
    if wanted.dose_targets is not None:
        doses = read_doses(cells, wanted, reading)
        is_dose, skipped = doses.is_dose, doses.is_unobserved
        is_event = is_dose | doses.is_reset
    found = read_observations(cells, wanted, skipped, reading)
    warnings += near_misses(cells, wanted, found, skipped)
    given = {
        name: inputs.values_of(cells, cells.places[name], reading, wanted.categories.get(name))
        for name in wanted.inputs
    }
    _check_complete(cells, wanted, written, found.has_value.any(0), is_event, given)

    rows, by = np.flatnonzero(~np.isnan(written)), cells.places.get(wanted.by)
    labels, spellings, experiment = np.zeros(1, int), ["0"], np.zeros(len(rows), int)
    if by is not None:
        labels, spellings, experiment = experiments(cells, by, rows, reading)
    covariates, n_rows, occasion_labels = {}, len(rows), []
    if wanted.has_subjects and by is not None:
        covariates = unused_covariates(cells, wanted, reading, rows, experiment)
    if wanted.occasion:
        is_reset = doses.is_reset if doses else is_event
        each = occasions.read_occasions(cells, wanted, reading, rows, experiment, written, is_reset)
        rows, experiment, occasion_labels = each.rows, each.experiment, each.labels
        warnings += each.warnings
        given = {name: np.append(x, x[each.copied]) for name, x in given.items()}
        given[occasions.INDEX] = each.codes
        wanted = dataclasses.replace(wanted, kinds=(wanted.kinds or {}) | {occasions.INDEX: "step"})
        cells.places[occasions.INDEX] = cells.places[wanted.occasion]
        if added := len(each.copied):
            doses = occasions.with_resets(doses, len(written), added)
            cells, found = occasions.with_copies(cells, each.copied), found.with_blank_rows(added)
            written, is_event = np.append(written, each.starts), doses.is_dose | doses.is_reset
            is_dose, skipped = doses.is_dose, doses.is_unobserved
    times = (
        order.continued(cells, doses, rows, experiment, written[rows]) if doses else written[rows]
    )
    has_restarted_clock = bool((times != written[rows]).any())
    in_source = _overview(found, rows, experiment, times, is_dose, skipped)
    changing = {k: v for k, v in given.items() if (wanted.kinds or {}).get(k, "row") != "row"}
    warnings += order.merged_courses(cells, by, in_source, doses, changing)
    warnings += ignored.warnings(cells, wanted, in_source, reading) + look_alikes(labels)

    by_time = np.lexsort([times, experiment])
    rows, experiment, times = rows[by_time], experiment[by_time], times[by_time]
    history, doubts = history_of(cells, doses, rows, experiment, times) if doses else (None, [])
    constants, by_row, knots, more = _inputs(cells, wanted, given, rows, experiment, times)
    is_sample = ~is_event if found.owners is None else ~is_event & (skipped | (found.owners >= 0))
    replicate, at = _samples(
        found, rows, experiment, times, is_sample[rows], is_event[rows], by_row
    )
    row = rows[at]
    values = {name: column[replicate, row] for name, column in found.values.items()}
    censored = {name: side[replicate, row] for name, side in found.sides.items() if side.any()}
    slots = {
        name: (is_sample & ~skipped)[row] & (found.owners is None or found.owners[row] == i)
        for i, name in enumerate(wanted.observed)
    }

    time_name, unit = cells.header[cells.time].strip(), reading.get("time_unit") or "days"
    clock = f" ({unit} since {first_date.local:%Y-%m-%d %H:%M})" if first_date else ""
    counts = {
        "missing value(s) skipped": sum((np.isnan(values[k]) & slots[k]).sum() for k in values),
        "row(s) skipped for MDV 1 or EVID 2": (skipped & ~is_event)[rows].sum(),
        "replicates": len(found.has_value) if len(found.has_value) > 1 else 0,
        "censored value(s)": sum(np.count_nonzero(side) for side in censored.values()),
        "occasion(s)": len(occasion_labels),
        "dose(s)": len(history.doses) if history else 0,
        "reset(s) or steady state(s)": len(history.restarts) if history else 0,
        "compartment(s) emptied": (~history.switches.is_on).sum() if history else 0,
        "empty row(s) passed over": len(source.lines) - n_rows,
    }
    parts = [
        f"{n_rows:,} rows" + (f" in {len(labels)} experiments" if wanted.by else ""),
        f"time column {time_name!r}{clock}",
        f"observed {listed(values)}",
        *(f"{count:,} {what}" for what, count in counts.items() if count),
        *cells.remarks,
        *ignored.remarks(cells, wanted),
    ]
    return Table(
        times=times[at],
        values=values,
        censored=censored,
        experiment=experiment[at],
        labels=labels,
        spellings=spellings,
        first_times=times[np.diff(experiment, prepend=-1) > 0],
        inputs=constants,
        row_inputs={name: column[at] for name, column in by_row.items()},
        knots=knots,
        history=history,
        inputs_by_rank={name: by_row[name] for name in knots},
        has_restarted_clock=has_restarted_clock,
        rank=at.astype(float),
        time_name=time_name,
        first_date=first_date,
        time_unit=unit,
        report=f"Read {cells.source}: {'; '.join(parts)}.",
        warnings=warnings + doubts + more,
        cells=source if wanted.is_design else dataclasses.replace(cells, columns={}),
        row=row,
        replicate=replicate,
        is_sample=is_sample[row],
        slots=slots if wanted.is_design else {},
        columns={name: [cells.places[name]] for name in wanted.inputs}
        | {k: places_of(cells, wanted.long[1] if wanted.long else k) for k in wanted.observed},
        written_times=written[row],
        occasion_name=wanted.occasion,
        occasions=occasion_labels,
        covariates=covariates,
    )


def has_column(data: Any, name: str, time: str | None, reading: Reading) -> bool:
    try:
        open_source(data, Wanted((), time=time, by=name, is_design=True), reading)
    except InputError:  # any other fault will show when the table is read
        return False
    return True


def _overview(
    found: Observations,
    rows: np.ndarray,
    experiment: np.ndarray,
    times: np.ndarray,
    is_dose: np.ndarray,
    skipped: np.ndarray,
) -> pd.DataFrame:
    """What each row is, in the source's order, for the checks of how the table is arranged."""
    kind, least = np.zeros(len(is_dose)), np.full(len(is_dose), np.nan)
    for i, (name, values) in enumerate(found.values.items()):
        kind += np.sqrt(2 + i) * (~np.isnan(values)).any(0)  # a number for each set of quantities
        least = np.fmin(least, np.fmin.reduce(np.where(found.sides[name] == 0, values, np.nan)))
    kind = np.where(is_dose, -1, kind if found.owners is None else found.owners)
    columns = {"kind": kind, "is_dose": is_dose, "is_sample": ~skipped, "least": least}
    columns = {name: column[rows] for name, column in columns.items()}
    return pd.DataFrame({"row": rows, "experiment": experiment, "time": times} | columns)


def _samples(
    found: Observations,
    rows: np.ndarray,
    experiment: np.ndarray,
    times: np.ndarray,
    is_sample: np.ndarray,
    is_event: np.ndarray,
    by_row: dict[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The table's rows: each one's replicate, and its position among the sorted `rows`."""
    is_first = np.diff(experiment, prepend=-1) > 0
    kept = found.has_value[:, rows]
    # An experiment without a sample keeps one row, at which nothing is observed.
    kept[0] = is_sample | (is_first & (np.bincount(experiment, is_sample) == 0)[experiment])
    replicate, at = np.nonzero(kept)
    # Sorting by the values too makes the result independent of the order of the file's rows.
    ties = [column[at] for column in by_row.values()]
    ties += [column[replicate, rows[at]] for column in found.values.values()]
    order = np.lexsort([*ties, np.cumsum(is_event)[at], times[at], experiment[at]])
    return replicate[order], at[order]


def _inputs(
    cells: Cells,
    wanted: Wanted,
    given: dict[str, np.ndarray],
    rows: np.ndarray,
    experiment: np.ndarray,
    times: np.ndarray,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], dict[str, Knots], list[str]]:
    """The constant inputs, the others at each of the sorted `rows`, their knots, and warnings."""
    constants, by_row, knots, warnings = {}, {}, {}, []
    for name, column in given.items():
        kind, place, values = (wanted.kinds or {}).get(name), cells.places[name], column[rows]
        if kind == "row":
            by_row[name] = values
            continue
        is_given = ~np.isnan(values) & (kind is None or np.isfinite(times))
        inputs.check_given(cells, place, rows, experiment, is_given)
        if kind is None:
            constants[name] = inputs.constant(cells, place, rows, experiment, values)
            warnings += ignored.repeated_doses(name, wanted, values, experiment, times)
        else:
            knots[name] = inputs.knots_of(values, experiment, times, kind)
            by_row[name] = np.where(is_given, values, knots[name].at(experiment, times))
    return constants, by_row, knots, warnings


def _without_units(cells: Cells, reading: Reading) -> Cells:
    """Pass over a first row that has a word for its time, and no number."""
    if len(cells.lines) < 2 or reading.get("date_format"):
        return cells
    first = {place: column[0] for place, column in cells.columns.items()}
    unit = str(first[cells.time]).strip()
    if any(map(is_number, first.values())) or is_time(first[cells.time]):
        return cells
    if not re.fullmatch(r"\D*", unit) or unit.casefold() in missing_marks(reading):
        return cells
    return dataclasses.replace(
        cells,
        columns={place: column[1:] for place, column in cells.columns.items()},
        lines=cells.lines[1:],
        remarks=[
            *cells.remarks,
            f"{cells.line_word} {cells.lines[0]} taken for units, and passed over",
        ],
    )


def _check_options(wanted: Wanted, reading: Reading) -> None:
    known = Reading.__annotations__
    for name in set(reading) - set(known):
        raise InputError(f"There is no argument {name}=.{suggestion(name, known)} Remove it.")
    for name, value in (
        ("time", wanted.time),
        ("by", wanted.by),
        ("censored", reading.get("censored")),
        ("occasion", reading.get("occasion")),
    ):
        if not isinstance(value, str | None):
            raise InputError(f"{name} is {value!r}; give the name of one column.")
    if reading.get("decimal") is not None:
        one_of("decimal", reading["decimal"], ".,")
    if reading.get("time_unit") is not None:
        one_of("time_unit", reading["time_unit"], SECONDS)
    long: Any = reading.get("long")
    is_pair = isinstance(long, list | tuple) and len(long) == 2 and long[0] != long[1]
    if long is not None and not (is_pair and all(isinstance(name, str) for name in long)):
        raise InputError(f'long is {long!r}; name two columns, as in long=("dvid", "dv").')


def _check_complete(
    cells: Cells,
    wanted: Wanted,
    times: np.ndarray,
    has_value: Any,
    is_event: np.ndarray,
    given: dict[str, np.ndarray],
) -> None:
    if not len(times):
        raise InputError(f"{cells.source} has a header but no rows. Add the measurements.")
    if wanted.is_design:
        has_value = has_value & (~np.isnan(times) | np.isnan(times).all())
    elif not has_value.any():
        raise InputError(
            f"{cells.source}: every value of {listed(wanted.observed)} is missing, so there is "
            "nothing to fit. Check that the measurements are in these columns."
        )
    needs_time = has_value | is_event
    for name, kind in (wanted.kinds or {}).items():
        needs_time = needs_time if kind == "row" else needs_time | ~np.isnan(given[name])
    problem = "the time is missing. Fill it in or remove the row."
    cells.refuse(np.isnan(times) & needs_time, cells.time, problem)
