"""Figures. Importing this loads Matplotlib, so a plain fit does not."""

import functools
from collections.abc import Callable

from jmmc._results.figures import curves, parameters, population
from jmmc._results.figures.base import Figure
from jmmc._results.record import Record

_BY_NAME: dict[str, Callable[[Record], Figure]] = {
    "corner": parameters.corner,
    "traces": parameters.traces,
    "marginals": parameters.marginals,
    "pairs": parameters.pairs,
    "predictive": curves.predictive,
    "outputs": curves.outputs,
    "residuals": curves.residuals,
    "visual check": population.visual_check,
    "corrected check": functools.partial(population.visual_check, corrected=True, after_dose=True),
    "goodness": population.goodness,
    "effects": population.effects,
    "survival": population.survival,
}


def png(record: Record, name: str) -> bytes:
    return _BY_NAME[name](record)._repr_png_()
