"""Run a time course of the SBML Test Suite, and compare it with the suite's own results."""

import re
import tarfile

import libsbml
import numpy as np
import pandas as pd

import jmmc


def cases_in(folder, scratch, names=()):
    """The cases' folders. Those of an archive are unpacked into `scratch`."""

    def is_wanted(path):
        return not names or any(f"/{name}" in str(path) for name in names)

    if (folder / "cases.tar.xz").exists():
        with tarfile.open(folder / "cases.tar.xz") as archive:
            archive.extractall(scratch, [x for x in archive if is_wanted(x.name)], filter="data")
        folder = scratch
    return sorted(path.parent for path in folder.rglob("*-settings.txt") if is_wanted(path))


def outcome(folder):
    text = next(folder.glob("*-settings.txt")).read_text(encoding="utf-8")
    settings = {key: value.strip() for key, value in re.findall(r"(\w+):(.*)", text)}
    expected = pd.read_csv(next(folder.glob("*-results.csv")), skipinitialspace=True)
    start, duration = float(settings["start"]), float(settings["duration"])
    times = start + duration * np.arange(len(expected)) / int(settings["steps"])
    try:
        network = jmmc.read_sbml(sorted(folder.glob("*-sbml-l?v?.xml"))[-1])
        found = network.simulate(times)
    except jmmc.InputError as error:
        return "refused: " + str(error).partition(".xml: ")[2].removeprefix(
            "jmmc does not support "
        )
    for name, column in zip(_listed(settings["variables"]), expected.columns[1:], strict=True):
        values = found[name] * _conversion(network._document.getModel(), found, name, settings)
        values, wanted = values.to_numpy(), expected[column].to_numpy(float)
        tolerances = float(settings["relative"]), float(settings["absolute"])
        for row in np.flatnonzero(~np.isclose(values, wanted, *tolerances, equal_nan=True))[:1]:
            return f"WRONG: {name} at {times[row]:g} is {values[row]:g}, and not {wanted[row]:g}"
    return "right"


def _listed(text):
    return re.findall(r"\w+", text)


def _conversion(model: libsbml.Model, found, name, settings):
    """From what a species' id means to the amount or the concentration that the case asks for."""
    if (species := model.getSpecies(name)) is None:
        return 1
    if model.getCompartment(species.getCompartment()).getSpatialDimensionsAsDouble() == 0:
        return 1
    size = found[species.getCompartment()]
    if species.getHasOnlySubstanceUnits():
        return 1 / size if name in _listed(settings["concentration"]) else 1
    return size if name in _listed(settings["amount"]) else 1
