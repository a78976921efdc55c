"""From an ODE model and measurements to the distribution of its parameters."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from jmmc._compile.garbage import importing as _importing
from jmmc._errors import InputError

if TYPE_CHECKING:
    from jmmc._inference.approximate import approximate
    from jmmc._inference.designs import compare_designs
    from jmmc._inference.fit import fit
    from jmmc._inference.match import match
    from jmmc._inference.predict import predict
    from jmmc._inference.sample import sample
    from jmmc._model.autocorrelated import Autocorrelated
    from jmmc._model.doses import Dose, DoseRows
    from jmmc._model.model import Model
    from jmmc._model.priors import PerExperiment, PerOccasion
    from jmmc._model.special_laws import Hazard
    from jmmc._model.states import SteadyState
    from jmmc._model.triggers import Event
    from jmmc._model.walks import RandomWalk
    from jmmc._petab.read import read_petab, read_sbml
    from jmmc._results.prediction import Prediction
    from jmmc._results.result import Result, load
    from jmmc._targets.black_box import black_box

__version__ = "0.1.0"
__all__ = [
    "Autocorrelated",
    "Dose",
    "DoseRows",
    "Event",
    "Hazard",
    "InputError",
    "Model",
    "PerExperiment",
    "PerOccasion",
    "Prediction",
    "RandomWalk",
    "Result",
    "SteadyState",
    "approximate",
    "black_box",
    "compare_designs",
    "fit",
    "load",
    "match",
    "predict",
    "read_petab",
    "read_sbml",
    "sample",
]

# Names load on first use, so that `jmmc --help` does not wait for JAX.
_HOMES = {
    "Autocorrelated": "_model.autocorrelated",
    "Dose": "_model.doses",
    "DoseRows": "_model.doses",
    "Event": "_model.triggers",
    "Hazard": "_model.special_laws",
    "Model": "_model.model",
    "PerExperiment": "_model.priors",
    "PerOccasion": "_model.priors",
    "Prediction": "_results.prediction",
    "RandomWalk": "_model.walks",
    "Result": "_results.result",
    "SteadyState": "_model.states",
    "approximate": "_inference.approximate",
    "black_box": "_targets.black_box",
    "compare_designs": "_inference.designs",
    "fit": "_inference.fit",
    "load": "_results.result",
    "match": "_inference.match",
    "predict": "_inference.predict",
    "read_petab": "_petab.read",
    "read_sbml": "_petab.read",
    "sample": "_inference.sample",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        with _importing():
            return getattr(_import_module(f"jmmc.{_HOMES[name]}"), name)
    if name in ("kinetic", "mmc", "paper"):
        return _import_module(f"jmmc.{name}")
    raise AttributeError(f"module 'jmmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "kinetic", "mmc", "paper"]
