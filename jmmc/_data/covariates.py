"""What the columns that a model does not use say of each subject, for the report."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jmmc._data.cells import Cells, Reading, missing_marks
from jmmc._data.ignored import ignored_places
from jmmc._data.names import Wanted
from jmmc._data.numbers import numbers_of
from jmmc._errors import InputError

_MOST_COLUMNS = 12
_MOST_CATEGORIES = 8  # a column with more texts holds names or remarks, and is not kept


def unused_covariates(
    cells: Cells, wanted: Wanted, reading: Reading, rows: np.ndarray, experiment: np.ndarray
) -> dict[str, list[Any]]:
    """Those that are constant in each experiment, and not in all. A missing value is None."""
    found = {}
    for place in (place for place in ignored_places(cells, wanted) if place in cells.columns):
        own = _typed(cells, place, reading).iloc[rows].groupby(experiment)
        values = own.first()
        is_too_varied = values.dtype != float and values.nunique() > _MOST_CATEGORIES
        if own.nunique().max() == 1 and values.nunique() > 1 and not is_too_varied:
            found[cells.header[place].strip()] = [None if pd.isna(x) else x for x in values]
    return dict(list(found.items())[:_MOST_COLUMNS])


def _typed(cells: Cells, place: int, reading: Reading) -> pd.Series:
    try:
        # Reading numbers may add remarks, which are not for a column that is ignored.
        aside = dataclasses.replace(cells, remarks=[])
        return pd.Series(numbers_of(aside, place, reading), dtype=float)
    except InputError:
        texts = pd.Series([str(cell).strip() for cell in cells.columns[place]], dtype=object)
        return texts.mask(texts.str.casefold().isin(missing_marks(reading)))
