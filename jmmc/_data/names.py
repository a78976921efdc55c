"""Find the columns that a model wants among the names that people give them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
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
# The usual names, in plain form, of columns that change what a table's rows mean.
_ROLES = {
    "dose": r"amt|evid|mdv|addl",
    "dosing": r"tinf|inf(usion)?(time|rate|dur(ation)?)|duration|tau|interval|adm|route|[at]?lag\d?"
    r"|lagt(ime)?|f\d|bioav(ailability)?",
    "quantity": r"dvid|ytype|obsid|analyte|observable(id)?|endpoint|variable",
    "censoring": r"(is)?(cens(or(ed|ing)?)?|[ab]l?l?o?q|[ab]ql|bl?od|bdl|nondetect"
    r"|(below|above)\w*)(flag|fl|fn)?",
    "limit": r"(ll?oq|llq|l?lod|(detection)?limit)(flag|fl)?",
    "exclusion": r"(is)?(c|ign(ore)?|excl(ude[d]?|usion)?|omit|outlier|drop|flag|skip"
    r"|incl(ude[d]?)?|use|keep|valid|qc)(flag|fl|row)?",
    "unit": r"(dv|conc|value)?units?",
    "course": r"occ(asion)?|period|per|visit|cycle|session|study|trial|experiment|run|arm|group"
    r"|treatment|trt|condition|(u?subj(ect)?|patient|animal|individual)?(id)?",
    "calendar": r"date(time)?|dat[123]|(study)?days?|weeks?|months?|years?|clock(time)?|timeofday"
    r"|(time)?(h|hr|hours?|min|minutes?)|time",
}


def _words(name: str) -> list[str]:
    name = _UNIT.sub(" ", unicodedata.normalize("NFKC", name)).casefold()
    return [word for word in re.split(r"[\s_\-\"'\ufeff\u200b]+", name) if word]


def plain(name: str) -> str:
    """Without letter case, spaces, or a unit in brackets."""
    return "".join(_words(name))


def role_of(name: str) -> str | None:
    """What a column of this name usually holds, if that bears on the meaning of a row."""
    name = plain(name)
    return next((k for k, usual in _ROLES.items() if name and re.fullmatch(usual, name)), None)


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
    modelled: Any = None  # for "rate" and "duration", the targets for which the model has one
    has_dose_function: bool = False
    has_history: bool = False  # whether a row's prediction depends on its experiment's other rows
    long: Any = None
    censored: str | None = None
    occasion: str | None = None
    start: float | None = 0.0  # of an occasion whose clock starts again; None for its first row
    categories: dict[str, Any] = field(default_factory=dict)  # of each input of texts
    has_subjects: bool = False  # then the other columns are looked at, as covariates
    epoch: Any = None  # the date that times count from, if not the earliest
    is_design: bool = False  # then the observed columns may be absent, and all columns are kept

    @property
    def valued(self) -> list[str]:
        """The columns that hold the observed values."""
        return [self.long[1]] if self.long else list(self.observed)

    @property
    def named(self) -> list[str]:
        """The columns that must be there."""
        others = self.by, self.occasion, self.time, self.long and self.long[0]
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

        Their keys are the wanted names, (name, n) for a further replicate, (None, name) for
        a dose column, and (None, position) for a column that is only looked at or passed on.
        """
        places: dict[Any, int] = {}
        optional = [*self.valued, self.censored] if self.is_design else []
        for name in dict.fromkeys([*self.named, *filter(None, optional)]):
            hits = _find(name, header, source, name in self.valued, name in self.named)
            places |= {(name, n) if n else name: place for n, place in enumerate(hits)}
        time = self._time(header, source, places)
        taken = {time, *places.values()}
        for place, text in enumerate(header):
            name = plain(text)
            # An input named rate or dur may well be something else, but the others cannot.
            is_free = place not in taken or name not in ("rate", "dur")
            if self.dose_targets is not None and name in DOSE_COLUMNS and is_free:
                if places.setdefault((None, name), place) != place:
                    raise InputError(f"{source} has two columns like {text!r}. Remove one.")
            elif place not in taken and (self.is_design or self.has_subjects or role_of(text)):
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
