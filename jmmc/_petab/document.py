"""An SBML file, read, flattened and checked by libSBML. Nothing but that file is opened."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import libsbml

from jmmc._errors import InputError
from jmmc._petab.mathml import formula, refuse

_HARMLESS = {"core", "l3v2extendedmath"}  # of the packages


@contextlib.contextmanager
def in_file(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def text_of(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give a local path; jmmc fetches nothing.")
    return path.read_text(encoding="utf-8-sig", errors="replace")


def document_of(text: str) -> Any:
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise InputError("The XML has a DOCTYPE, which could read other files. Remove it.")
    document = libsbml.readSBMLFromString(text)
    _raise_findings(document)
    if document.getModel() is None:
        raise InputError("The file has no model. Add one.")
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    if "comp" in _packages(document):
        _flatten(document)
    _check_supported(document)
    document.checkConsistency()
    _raise_findings(document)
    return document


def _raise_findings(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
            said = " ".join(error.getMessage().split())
            raise InputError(f"On line {error.getLine()}, libSBML finds: {said} Correct it.")


def _packages(document: Any) -> set[str]:
    """Editors declare packages that a model does not use, so only their elements count."""
    return {each.getPackageName() for each in document.getListOfAllElements()} - _HARMLESS


def _flatten(document: Any) -> None:
    """An id within a submodel becomes `submodel__id`."""
    for each in document.getPlugin("comp").getListOfExternalModelDefinitions():
        refuse(f"submodels in other files, as on line {each.getLine()}")
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _raise_findings(document)
        refuse("submodels that libSBML cannot flatten")


def _check_supported(document: Any) -> None:
    for name in sorted(filter(document.getPackageRequired, _packages(document))):
        refuse(f"the SBML package {name!r}")
    model = document.getModel()
    events = list(model.getListOfEvents())
    delayed = [event for event in events if event.isSetDelay() and event.getDelay().isSetMath()]
    ranked = [
        event for event in events if event.isSetPriority() and event.getPriority().isSetMath()
    ]
    unsupported = {
        "algebraic rules": [x for x in model.getListOfRules() if x.isAlgebraic() and x.isSetMath()],
        "fast reactions": [each for each in model.getListOfReactions() if each.getFast()],
        "constraints": [each for each in model.getListOfConstraints() if each.isSetMath()],
        "delays of events": [each for each in delayed if formula(model, each.getDelay()) != 0],
        "priorities of events": ranked if len(events) > 1 else [],
    }
    for what, elements in unsupported.items():
        for element in elements:
            refuse(f"{what}, as on line {element.getLine()}")
