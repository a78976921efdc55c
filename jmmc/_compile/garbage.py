"""Importing and tracing make millions of objects that all stay alive."""

import contextlib
import gc
import sys
from collections.abc import Iterator

_FROZEN_BY_PYTHON = 1000  # objects, at most; a user's call freezes many times as many


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """Looking through them for garbage, again and again, would take a fifth of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """`uncollected`. What the imports make then goes to the oldest generation without a look.

    Freezing and thawing does that, unless the user has frozen objects, which must stay so.
    """
    with uncollected():
        before = len(sys.modules)
        yield
        if len(sys.modules) > before and gc.get_freeze_count() < _FROZEN_BY_PYTHON:
            gc.freeze()
            gc.unfreeze()
