"""What was read, and signs that a table needs a feature which the model does not use."""

import re

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, missing_marks
from jmmc._data.names import DOSE_COLUMNS, TELLING, Wanted, plain
from jmmc._errors import listed

_DOSE_NAMES = {"amt", "amount", "dose", "bolus"}


def ignored_places(cells: Cells, wanted: Wanted) -> list[int]:
    read = {cells.time}
    for key, place in cells.places.items():
        is_extra = isinstance(key, tuple) and key[0] is None
        if not is_extra or (wanted.dose_targets is not None and key[1] in DOSE_COLUMNS):
            read.add(place)
    return [i for i, name in enumerate(cells.header) if i not in read and name.strip()]


def ignored_remarks(cells: Cells, wanted: Wanted) -> list[str]:
    names = [cells.header[place].strip() for place in ignored_places(cells, wanted)]
    stems = {plain(re.sub(r"[._ ]?\d+$", "", name)) for name in names}
    repeats = [name for name in wanted.valued if plain(name) in stems]
    hint = f" (replicates of {listed(repeats)} need just that name)" * bool(repeats)
    return [f"ignored the column(s) {listed(names)}{hint}"] if names else []


def unused_features(cells: Cells, wanted: Wanted, is_sample: np.ndarray) -> list[str]:
    """A warning for each feature whose usual columns are there, vary, and were ignored."""
    found: dict[str, list[str]] = {}
    telling = {
        place: TELLING.get(plain(cells.header[place])) for place in ignored_places(cells, wanted)
    }
    if wanted.dose_targets is not None and not wanted.long and (None, "cmt") in cells.places:
        telling[cells.places[None, "cmt"]] = TELLING["dvid"]
    for place, feature in telling.items():
        if feature and place in cells.columns:
            texts = pd.Series(np.asarray(cells.columns[place], object)[is_sample]).unique()
            marks = missing_marks({}) | {"0", "0.0"}
            if len({"" if t in marks else t for t in (str(t).strip().lower() for t in texts)}) > 1:
                found.setdefault(feature, []).append(cells.header[place].strip())
    return [
        f"The column(s) {listed(names)} tell kinds of row apart, but every row was read as a "
        f"plain measurement. To use them, give {feature}."
        for feature, names in found.items()
    ]


def repeated_doses(
    name: str, wanted: Wanted, values: np.ndarray, experiment: np.ndarray, times: np.ndarray
) -> list[str]:
    """A warning, if a constant input stands at some times of an experiment and not at others."""
    if plain(name) not in _DOSE_NAMES and not wanted.has_dose_function:
        return []
    given = pd.Series(np.where(np.isnan(values), np.nan, times)).groupby(experiment).nunique()
    is_sparse = np.bincount(experiment, np.isnan(values)) > 0
    warning = (
        f"The input {name!r} stands on several rows of an experiment, and is read as one constant. "
        "If each is a dose, name the column AMT and give doses=jmmc.DoseRows(state) in the Model."
    )
    return [warning] if ((given > 1) & is_sparse).any() else []
