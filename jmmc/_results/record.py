"""All that a result holds, as plain data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jmmc._data.times import SECONDS

Arrays = dict[str, np.ndarray]

LEVELS = 0.05, 0.25, 0.5, 0.75, 0.95  # of a band


@dataclass
class Record:
    draws: Arrays
    warnings: list[str]
    notes: list[str]
    log_evidence: float | None
    log_evidence_error: float | None
    info: dict[str, Any]  # anything that JSON holds
    diagnostics: Arrays  # one entry for each scalar quantity
    stats: Arrays = field(default_factory=dict)  # of shape (chains, draws)
    observed: Arrays = field(default_factory=dict)
    constants: Arrays = field(default_factory=dict)  # each row's time, experiment and inputs
    labels: list[Any] = field(default_factory=list)
    per_experiment: list[str] = field(default_factory=list)
    # "time" and "quantiles" of a band, "outputs" of a match, "prior" draws, what `start=` needs.
    extras: Arrays = field(default_factory=dict)
    # Of (chains, draws, values), for the draws that extras name as "some chains" and "some draws".
    replicated: Arrays = field(default_factory=dict)
    log_likelihood: Arrays = field(default_factory=dict)
    # Of (chains, draws), for each shared parameter whose prior depends on no other.
    log_prior: Arrays = field(default_factory=dict)

    def parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        derived = self.info.get("derived", ())
        return {name: x.shape[2:] for name, x in self.draws.items() if name not in derived}

    def owners(self) -> np.ndarray:
        """For each of `names`, its key in `draws`."""
        return np.repeat(list(self.draws), [x[0, 0].size for x in self.draws.values()])

    def is_own(self) -> np.ndarray:
        """For each of `names`, whether it is one experiment's."""
        return np.isin(self.owners(), self.per_experiment)

    def names(self) -> list[str]:
        shapes = {name: value.shape[2:] for name, value in self.draws.items()}
        return scalar_names(shapes, self.per_experiment, self.labels, self.occasions())

    def occasions(self) -> dict[str, list[Any]]:
        """For each PerOccasion parameter, the labels along its axis of occasions."""
        return dict.fromkeys(self.info.get("per_occasion", ()), self.info.get("occasions", []))

    def measured(self) -> list[str]:
        """The observed columns whose values the model can simulate."""
        return [name for name in self.observed if name not in self.info.get("unmeasured", ())]

    def columns(self) -> list[np.ndarray]:
        """An array of shape (chains, draws) for each of `names`."""
        return [
            value[(..., *index)]
            for value in self.draws.values()
            for index in np.ndindex(value.shape[2:])
        ]


def scalar_names(
    shapes: dict[str, Any], per_experiment: Any = (), labels: Any = (), occasions: Any = ()
) -> list[str]:
    names = []
    for name, shape in shapes.items():
        for index in np.ndindex(shape):
            parts = [labels[index[0]], *index[1:]] if name in per_experiment else index
            if name in occasions:
                parts = [parts[0], occasions[name][index[1]], *index[2:]]
            names.append(f"{name}[{', '.join(map(str, parts))}]" if index else name)
    return names


def joined_values(observed: Arrays, columns: Arrays) -> Arrays:
    """The entries of `columns` at the observed values, as one variable.

    The columns come in the order of their names, whatever their order in the model. Several are
    named "values" together.
    """
    parts = [columns[name][..., ~np.isnan(observed[name])] for name in sorted(observed)]
    name = next(iter(observed)) if len(observed) == 1 else "values"
    while len(observed) > 1 and name in observed:
        name += "_"
    return {name: np.concatenate(parts, -1)}


def dates_of(record: Record, times: np.ndarray) -> np.ndarray:
    """The times as dates, if the data's were."""
    if (first := record.info.get("first_date")) is None:
        return times
    seconds = np.where(np.isfinite(times), times, np.nan) * SECONDS[record.info["time_unit"]]
    start = np.datetime64(first.removesuffix("+00:00"), "ms")
    return start + (1000 * seconds).round().astype("timedelta64[ms]")
