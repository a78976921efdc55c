"""Formulas that differ between experiments or rows, as one formula of the table's inputs."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from jmmc._petab.mathml import symbol

_PREFIX = "the entry "


def entry(name: str) -> Any:
    """The symbol of an entry of `p`."""
    return symbol(_PREFIX + name)


def name_of(x: Any) -> str:
    return str(x.name.removeprefix(_PREFIX))


class Columns:
    """Collects the inputs: their kinds, and their values by experiment or by row."""

    def __init__(self, taken: set[str]) -> None:
        self.kinds: dict[str, str] = {}
        self.values: dict[str, dict[Any, float]] = {}
        self._taken = taken

    def chosen(self, name: str, formulas: Mapping[Any, Any], kind: str = "constant") -> Any:
        """Numbers go into one column, and the place of any other formula into a second."""
        distinct = list(dict.fromkeys(formulas.values()))
        if len(distinct) == 1:
            return distinct[0]
        others, numbers = (
            [x for x in distinct if not x.is_Number],
            [x for x in distinct if x.is_Number],
        )
        if len(numbers) > 1:
            plain = {k: float(x) if x.is_Number else 0.0 for k, x in formulas.items()}
            numbers = [self._column(name, plain, kind)]
        options = [*numbers, *others]
        if not others:
            return options[0]
        places = {k: 0.0 if x.is_Number else float(options.index(x)) for k, x in formulas.items()}
        place = self._column(f"choice of {name}", places, kind)
        pieces = [(x, sp.Eq(place, i)) for i, x in enumerate(options)]
        return sp.Piecewise(*pieces[:-1], (options[-1], True), evaluate=False)

    def _column(self, name: str, values: dict[Any, float], kind: str) -> Any:
        while name in self._taken or name in self.kinds:
            name = f"value of {name}"
        self.kinds[name], self.values[name] = kind, values
        return entry(name)
