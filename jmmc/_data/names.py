"""Find the columns that a model wants among the names that people give them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from jmmc._errors import InputError, listed, suggestion

_UNIT = re.compile(r"\(.*\)|\[.*\]|\{.*\}")
_TIME = {"t", "time", "times"}
_CALENDAR = {"date", "datetime", "timestamp"} | {
    unit + plural
    for unit in ("year", "month", "week", "day", "hour", "minute", "second")
    for plural in ("", "s")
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

    @property
    def named(self) -> list[str]:
        return [*self.observed, *self.inputs, *(n for n in (self.by, self.time) if n is not None)]

    @property
    def count(self) -> int:
        return len(set(map(plain, self.named))) + (self.time is None)

    def score(self, header: Sequence[str]) -> int:
        """How many of the columns a line would supply, if it were the header."""
        named = set(map(plain, self.named))
        has_time = self.time is None and any(_time_rank(name) for name in header)
        return len(named & set(map(plain, header))) + has_time

    def locate(self, header: Sequence[str], source: str) -> tuple[int, dict[str, int]]:
        """The position of the time column, and of each named column."""
        places = {name: _find(name, header, source) for name in self.named}
        for name, place in places.items():
            twins = [other for other in places if places[other] == place and other != name]
            if twins:
                raise InputError(
                    f"{source}: {name!r} and {twins[0]!r} both match the column "
                    f"{header[place]!r}. Give each a column with exactly its name."
                )
        if self.time is not None:
            return places[self.time], places
        ranks = {i: _time_rank(name) for i, name in enumerate(header) if i not in places.values()}
        best = [i for i, rank in ranks.items() if rank == max(1, *ranks.values())]
        if len(best) == 1:
            return best[0], places
        found = f"several columns could be the time ({listed(header[i] for i in best)})"
        problem = found if best else f"found no time column among {listed(header)}"
        raise InputError(f"{source}: {problem}. Name it with time= (--time on the command line).")


def _find(name: str, header: Sequence[str], source: str) -> int:
    readings = (str.strip, lambda text: _UNIT.sub("", text).strip(), plain)
    for reading in readings:
        hits = [i for i, text in enumerate(header) if reading(text) in (name, reading(name))]
        if len(hits) == 1:
            return hits[0]
        if hits:
            raise InputError(
                f"{source}: the columns {listed(header[i] for i in hits)} all match {name!r}. "
                "Rename or remove all but one."
            )
    raise InputError(
        f"{source} has no column {name!r}; its columns are {listed(header)}."
        f"{suggestion(name, header)} Rename the column, or the name in the model."
    )
