"""Falling back from a faster way of compiling to a plainer one.

A shortcut that cannot take a program passes it on in silence, as that costs only time. Under
JMMC_STRICT=1 it raises instead, so that the tests notice a shortcut that has stopped working.
A shortcut that has given a wrong number is another matter: then the whole process does without all
of them, as it does under JMMC_COMPILER=plain.
"""

import logging
import os

from jmmc._errors import warn

_LOG = logging.getLogger("jmmc")
_is_distrusted = False


class SilentFallback(AssertionError):
    """Raised only under JMMC_STRICT=1."""


def fell_back(shortcut: str, error: Exception) -> None:
    if os.environ.get("JMMC_STRICT") == "1":
        raise SilentFallback(f"{shortcut} fell back: {error!r}") from error
    _LOG.debug("%s fell back: %r", shortcut, error)


def is_plain() -> bool:
    """Whether programs go to XLA as JAX traces them, with none of jmmc's rewriting."""
    return _is_distrusted or os.environ.get("JMMC_COMPILER") == "plain"


def distrust_shortcuts(reason: str) -> None:
    global _is_distrusted
    fell_back("The check against plain JAX", ArithmeticError(reason))
    warn([reason])
    _is_distrusted = True
