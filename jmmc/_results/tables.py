"""The tables that a result shows."""

import numpy as np
import pandas as pd

from jmmc._results.record import Record, scalar_names

_MOST_LISTED = 12  # rows for the subjects' own parameters


def shared_and_brief(record: Record, summary: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Shared parameters first. Many subjects get only a row for each of their parameters."""
    shapes = {name: value.shape[2:] for name, value in record.draws.items()}
    owners = np.repeat(list(shapes), [int(np.prod(shape)) for shape in shapes.values()])
    is_own = np.isin(owners, record.per_experiment)
    if is_own.sum() <= _MOST_LISTED:
        return pd.concat([summary[~is_own], summary[is_own]]), pd.DataFrame()
    rows = {}
    for name in record.per_experiment:
        kinds = scalar_names({name: shapes[name][1:]})
        for i, kind in enumerate(kinds):
            own = summary[owners == name][i :: len(kinds)]
            low, middle, high = np.quantile(own["mean"], [0, 0.5, 1])
            rows[kind] = low, middle, high, own["sd"].median(), int(own["ess"].min())
    columns = ["lowest", "median", "highest", "usual sd", "least ess"]
    return summary[~is_own], pd.DataFrame.from_dict(rows, orient="index", columns=columns)
