"""An SBML model on its own: simulated as it stands, or made into a `Model` to fit."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jmmc._errors import InputError, listed, suggestion, warn
from jmmc._model.dynamics import Params
from jmmc._model.model import Model, checked_outputs
from jmmc._model.triggers import Lagged
from jmmc._petab import document, sbml
from jmmc._petab.building import model_of
from jmmc._petab.columns import Columns
from jmmc._petab.equations import Equations
from jmmc._petab.evaluation import Values
from jmmc._petab.mathml import symbol
from jmmc._petab.study import Experiment, Study

_OWN_ARGUMENTS = "rhs", "initial", "breakpoints", "events", "delays", "history"


class SbmlNetwork:
    """What `read_sbml` returns.

    An id means what it does in SBML's formulas: a species' is its concentration, unless it has only
    substance units, and a reaction's is its rate. A local parameter is named `reaction.id`.
    """

    def __init__(self, path: Path) -> None:
        text = document.text_of(path)
        with document.in_file(path), jax.enable_x64(True):
            self._path, self._document = path, document.document_of(text)
            self._ids = sbml.ids_of(self._document.getModel())
            self._equations([])

    def __repr__(self) -> str:
        return f"<An SBML network with {listed(self._ids)}>"

    def simulate(self, times: Any, params: Mapping[str, float] | None = None) -> pd.DataFrame:
        """A row for each time, and a column for each species, parameter, compartment and reaction.

        `params` replace the file's values of constants and initial states.
        The solve starts at time 0. After a failure the rows are NaN, and a warning says why.
        """
        params = dict(params or {})
        known = [*self._ids, *sbml.local_parameters(self._document.getModel())]
        for name in params.keys() - set(known):
            raise InputError(f"params has {name!r}, which is no id.{suggestion(name, known)}")
        with document.in_file(self._path), jax.enable_x64(True):
            equations = self._equations(list(params))
            equations.check_defined([symbol(name) for name in self._ids], may_be_unset=True)
            # A model needs an entry in p, and none is named with a space.
            model = model_of(equations, lambda t, y, p: {}, params or {"no parameter": 0.0})
            states, is_batched, failure = model._solve_at(params, times)
            if is_batched:
                raise InputError("params has several sets of values. Give one number for each id.")
            warn(filter(None, [failure]))
            rows = [
                self._row(equations, t, jax.tree.map(lambda y, i=i: y[0, i], states), params)
                for i, t in enumerate(np.ravel(times).astype(float))
            ]
        table = pd.DataFrame(rows, columns=self._ids, dtype=float)
        table.insert(0, "time" if "time" not in self._ids else "the time", np.ravel(times))
        return table

    def _row(self, equations: Equations, t: float, y: Any, params: Params) -> list[Any]:
        y, past = y if isinstance(y, Lagged) else (y, {})
        values = equations.values(t, y, {k: np.float64(x) for k, x in params.items()} | past)
        return [float(values(symbol(name))) for name in self._ids]

    def model(
        self, observe: Callable[..., Any], priors: Mapping[str, Any], **options: Any
    ) -> Model:
        """The ids that `priors` or `inputs=` name take their values from `p`.

        For a species, that is its initial value. Other priors, such as a noise level's, are for
        `observe(t, y, p)`, whose `y` has every id. `options` are those of `Model`.
        """
        for name in options.keys() & _OWN_ARGUMENTS:
            raise InputError(f"{name}= comes from the SBML file. Change it there.")
        if not (callable(observe) and isinstance(priors, Mapping)):
            raise InputError("Give a function observe(t, y, p), and then a dict of priors.")
        inputs = options.get("inputs") or ()
        names = [*priors, *([inputs] if isinstance(inputs, str) else inputs)]
        t0 = options.get("t0")
        with document.in_file(self._path), jax.enable_x64(True):
            equations = self._equations(names, t0 if isinstance(t0, int | float) else 0.0)
            equations.check_defined([])

        def seeing_ids(function: Callable[..., Any], t: Any, y: Any, p: Params) -> Any:
            return function(t, _ById(self._ids, equations.values(t, y, p)), p)

        outputs = checked_outputs(options.pop("outputs", None))
        model = model_of(equations, functools.partial(seeing_ids, observe), priors, **options)
        own = dataclasses.replace(model._own, seeing_ids=seeing_ids)
        model._own = own.with_outputs(outputs) if outputs else own
        return model

    def _equations(self, names: list[str], start: float = 0.0) -> Equations:
        network = sbml.network_of(self._document.getModel(), names)
        for name in (name for name in names if symbol(name) in network.rules):
            raise InputError(
                f"{name!r} follows a formula at all times, so it cannot be given a value. Name "
                "the parameters of that formula instead."
            )
        experiments = {"": Experiment(float(start), {}, None, [])}
        study = Study(network, dict.fromkeys(names), {}, {}, experiments, [])
        return Equations(study, Columns(set()))


class _ById(Mapping[str, Any]):
    def __init__(self, ids: list[str], values: Values) -> None:
        self._ids, self._values = ids, values

    def __getitem__(self, name: str) -> Any:
        if name not in self._ids:
            raise InputError(f"y has no id {name!r}.{suggestion(name, self._ids)} Use the file's.")
        return self._values(symbol(name))

    def __contains__(self, name: object) -> bool:
        return name in self._ids

    def __iter__(self) -> Iterator[str]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)
