"""A note where the residuals contradict the noise model."""

from collections.abc import Iterator

import numpy as np

from jmmc._verdict.facts import Facts, Finding

_FEWEST = 8  # rows
_SURPRISE, _HARMLESS = 4, (0.7, 1.4)  # of the mean square: in standard errors, and its own range
_CORRELATED, _ERRORS = 0.3, 3.5  # the correlation from row to row, and its standard errors
_FOR_CORRELATION = " If the noise itself is correlated, wrap its law in jmmc.Autocorrelated."


def check(facts: Facts) -> Iterator[Finding]:
    for name, column in facts.solves.residuals.items() if facts.solves else ():
        if problems := contradictions(*column):
            remedy = _FOR_CORRELATION if "correlated" in problems else ""
            yield Finding(
                f"The residuals of {name!r} contradict the noise model: they {problems}. "
                "The intervals assume the model, so check the equations and the noise level."
                f"{remedy}"
            )


def contradictions(count: int, squared: float, lagged: float) -> str:
    """`squared` is the residuals' mean square, and `lagged` their correlation from row to row."""
    # The cube root of a mean square is close to normal (Wilson and Hilferty).
    surprise = (squared ** (1 / 3) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count))
    problems = []
    if abs(surprise) > _SURPRISE and not _HARMLESS[0] < squared < _HARMLESS[1]:
        problems.append(f"are {squared**0.5:.2g} times as large as it expects")
    if lagged > max(_CORRELATED, _ERRORS / count**0.5):
        problems.append(f"are correlated from row to row ({lagged:.2f})")
    return " and ".join(problems) if count >= _FEWEST else ""
