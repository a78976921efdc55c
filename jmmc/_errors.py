"""The one error that bad input raises, and the checks that several entry points share."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message names the place, the value and the remedy."""


def warn(messages: Iterable[str]) -> None:
    """Raise each as a Python warning, at the first line up the stack that is not jmmc's own."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jmmc":
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, UserWarning, stacklevel=level)


def listed(names: Iterable[object], most: int = 12) -> str:
    texts = [repr(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return (", ".join(texts[:most]) + rest) or "none"


def suggestion(name: object, options: Iterable[object]) -> str:
    close = difflib.get_close_matches(str(name), [str(option) for option in options], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def one_of(place: str, value: object, options: Iterable[str]) -> None:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise InputError(
            f"{place} is {value!r}; use one of {listed(options)}.{suggestion(value, options)}"
        )


def whole_number(place: str, value: object, least: int, most: int = 2**31 - 1) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number <= most:
            return number
    raise InputError(f"{place} is {value!r}; use a whole number from {least} to {most:,}.")


def positive_number(place: str, value: object) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{place} is {value!r}; use a positive, finite number.")
    return number


def seed_number(value: object) -> int:
    return whole_number("seed", value, 0, 2**32 - 1)


def memory_limit() -> int:
    """Half of this machine's memory, or of its container's if that is less, in bytes."""
    import psutil

    total = int(psutil.virtual_memory().total)
    try:
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total // 2
    return total // 2


def fits_in_memory(what: str, size: float, remedy: str) -> None:
    if size > memory_limit():
        raise InputError(
            f"{what} would need about {size / 2**30:,.1f} GB, and jmmc uses at most half of the "
            f"memory ({memory_limit() / 2**30:,.1f} GB). {remedy}"
        )
