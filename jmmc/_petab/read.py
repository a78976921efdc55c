"""`read_petab` and `read_sbml`. Importing this needs no extra."""

import importlib.util
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import pandas as pd

from jmmc._compile.garbage import importing
from jmmc._errors import InputError
from jmmc._model.model import Model

if TYPE_CHECKING:
    from jmmc._petab.network import SbmlNetwork


@dataclass(frozen=True, eq=False)
class PetabProblem:
    """`data` has a column for each observable, and for each value that conditions or rows set."""

    model: Model
    data: pd.DataFrame
    nominal: dict[str, float]  # of the estimated parameters, on the linear scale


def read_petab(path: str | os.PathLike[str]) -> PetabProblem:
    """A PEtab problem of format 1 or 2, from its YAML file. It needs the extra `petab`.

    The result has `model`, `data` and `nominal`, for `fit(problem.model, problem.data)`. What jmmc
    cannot do, such as an algebraic rule, is refused by name.
    """
    _check(path, "a PEtab problem's YAML file")
    with importing():
        from jmmc._petab import building, document, files, study

    version, problem, network = files.loaded(Path(path))
    with document.in_file(Path(path)), jax.enable_x64(True):
        of_format = study.of_format_1 if version == 1 else study.of_format_2
        return PetabProblem(*building.built(of_format(problem, network)))


def read_sbml(path: str | os.PathLike[str]) -> "SbmlNetwork":
    """An SBML model, to `simulate`, or to make a `model` of. It needs the extra `petab`.

    What jmmc cannot do, such as an algebraic rule, is refused by name.
    """
    _check(path, "an SBML file")
    with importing():
        from jmmc._petab.network import SbmlNetwork

    return SbmlNetwork(Path(path).expanduser())


def _check(path: object, what: str) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}; give the path of {what}.")
    if not all(map(importlib.util.find_spec, ("petab", "libsbml"))):
        raise InputError(
            f"Reading {what} needs the extra jmmc[petab]. In a clone, run: pip install '.[petab]'"
        )
