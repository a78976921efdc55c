"""Find the columns that a model wants among the names that people give them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jmmc._errors import InputError, listed, suggestion

_UNIT = re.compile(r"\(.*\)|\[.*\]|\{.*\}")
_TIME = {"t", "time", "times"}
_CALENDAR = {"date", "datetime", "timestamp"} | {
    unit + plural
    for unit in ("year", "month", "week", "day", "hour", "minute", "second")
    for plural in ("", "s")
}
DOSE_COLUMNS = "amt", "evid", "mdv", "cmt", "rate", "dur", "ii", "addl", "ss"
# Columns that change the meaning of a table's rows, and the feature that reads them.
TELLING = {
    **dict.fromkeys(["amt", "evid", "mdv", "addl"], "doses=jmmc.DoseRows(state) in the Model"),
    **dict.fromkeys(["dvid", "ytype"], "long=(names, values) (--long)"),
    **dict.fromkeys(["cens", "censored", "blq", "bql"], "censored= (--censored)"),
}


def _words(name: str) -> list[str]:
    name = _UNIT.sub(" ", unicodedata.normalize("NFKC", name)).casefold()
    return [word for word in re.split(r"[\s_\-\"'\ufeff\u200b]+", name) if word]


def plain(name: str) -> str:
    """Without letter case, spaces, or a unit in brackets."""
    return "".join(_words(name))


def _time_rank(name: str) -> int:
    words = _words(name)
    if plain(name) in _TIME:
        return 3
    if plain(name) in _CALENDAR:
        return 2
    return 1 if words[:1] == ["time"] else 0


@dataclass(frozen=True)
class Wanted:
    """The columns to read. Unset, `time` is found by its name."""

    observed: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    time: str | None = None
    by: str | None = None
    kinds: Any = None  # of the inputs that are not constant, by name
    dose_targets: Any = None  # with dose rows, the labels in CMT; empty if there is one target
    has_dose_function: bool = False
    long: Any = None
    censored: str | None = None
    epoch: Any = None  # the date that times count from, if not the earliest
    is_design: bool = False  # then the observed columns may be absent, and all columns are kept

    @property
    def valued(self) -> list[str]:
        """The columns that hold the observed values."""
        return [self.long[1]] if self.long else list(self.observed)

    @property
    def named(self) -> list[str]:
        """The columns that must be there."""
        others = self.by, self.time, self.long and self.long[0]
        observed = [] if self.is_design else [*self.valued, self.censored]
        return [name for name in (*observed, *self.inputs, *others) if name is not None]

    @property
    def count(self) -> int:
        return len(set(map(plain, self.named))) + (self.time is None)

    def score(self, header: Sequence[str]) -> int:
        """How many of the columns a line would supply, if it were the header."""
        named = set(map(plain, self.named))
        has_time = self.time is None and any(_time_rank(name) for name in header)
        return len(named & set(map(plain, header))) + has_time

    def locate(self, header: Sequence[str], source: str) -> tuple[int, dict[Any, int]]:
        """The position of the time column, and of each column to be read.

        Their keys are the wanted names, (name, n) for a further replicate, and (None, name) for
        a column that is read for its usual name alone.
        """
        places: dict[Any, int] = {}
        optional = [*self.valued, self.censored] if self.is_design else []
        for name in dict.fromkeys([*self.named, *filter(None, optional)]):
            hits = _find(name, header, source, name in self.valued, name in self.named)
            places |= {(name, n) if n else name: place for n, place in enumerate(hits)}
        time = self._time(header, source, places)
        for place, text in enumerate(header):
            if place != time and place not in places.values():
                name = plain(text) if plain(text) in (*DOSE_COLUMNS, *TELLING) else ""
                if name and (None, name) not in places:
                    places[None, name] = place
                elif name and self.dose_targets is not None:
                    raise InputError(f"{source} has two columns like {text!r}. Remove one.")
                elif self.is_design:
                    places[None, place] = place
        return time, places

    def _time(self, header: Sequence[str], source: str, places: dict[Any, int]) -> int:
        for name, place in places.items():
            twins = [other for other in places if places[other] == place and other != name]
            if twins:
                raise InputError(
                    f"{source}: {name!r} and {twins[0]!r} both match the column "
                    f"{header[place]!r}. Give each a column with exactly its name."
                )
        if self.time is not None:
            return places[self.time]
        ranks = {i: _time_rank(name) for i, name in enumerate(header) if i not in places.values()}
        best = [i for i, rank in ranks.items() if rank == max(1, *ranks.values())]
        if len(best) == 1:
            return best[0]
        found = f"several columns could be the time ({listed(header[i] for i in best)})"
        problem = found if best else f"found no time column among {listed(header)}"
        raise InputError(f"{source}: {problem}. Name it with time= (--time on the command line).")


def _find(name: str, header: Sequence[str], source: str, may_repeat: bool, must: bool) -> list[int]:
    readings = (str.strip, lambda text: _UNIT.sub("", text).strip(), plain)
    for reading in readings:
        hits = [i for i, text in enumerate(header) if reading(text) in (name, reading(name))]
        if len(hits) == 1 or (may_repeat and len({header[i].strip() for i in hits}) == 1):
            return hits
        if hits:
            raise InputError(
                f"{source}: the columns {listed(header[i] for i in hits)} all match {name!r}. "
                "Rename or remove all but one."
            )
    if not must:
        return []
    raise InputError(
        f"{source} has no column {name!r}; its columns are {listed(header)}."
        f"{suggestion(name, header)} Rename the column, or the name in the model."
    )
