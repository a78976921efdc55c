"""Importing and tracing make millions of objects that all stay alive."""

import contextlib
import gc
import sys
from collections.abc import Iterator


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
        if len(sys.modules) > before and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
