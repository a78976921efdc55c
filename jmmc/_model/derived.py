"""A model's derived quantities, at many parameter sets."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmmc._compile.devices import ParallelMap
from jmmc._compile.tracing import as_function, dependencies, digest, trace_with_shapes
from jmmc._compile.xla.hints import kept, map_rows
from jmmc._errors import InputError
from jmmc._model.definition import Problem
from jmmc._model.dynamics import Params
from jmmc._model.priors import check_name
from jmmc._model.states import check_real
from jmmc._model.user import call

_AT_ONCE = 2**15  # pairs of a draw and an experiment


class Derived:
    """Making one checks the function. It sees `p` as one experiment does, constant inputs too."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.shapes, self.local = problem, dict[str, Any](), list[str]()
        model, table = problem.model, problem.table
        if model.derived is None:
            return
        example = {k: v for k, v in model.example().items() if k not in table.row_inputs}
        program, shapes = trace_with_shapes(self._checked, example)
        self._function, self._identity = as_function(program, shapes), digest(program)
        varying = {*model.space.local, *(table.inputs if len(table.labels) > 1 else ())}
        own = {i for i, name in enumerate(sorted(example)) if name in varying}
        sources = dict(zip(sorted(shapes), dependencies(program, into_calls=True), strict=True))
        self.local = [name for name in self.shapes if sources[name] & own]
        self.shapes = {
            name: (len(table.labels),) * (name in self.local) + shapes[name].shape
            for name in self.shapes
        }

    def _checked(self, p: Params) -> dict[str, Any]:
        model = self._problem.model
        found = call("derived", model.derived, p)
        if not isinstance(found, Mapping):
            raise InputError(
                f'derived returned a {type(found).__name__}; return a dict, as in {{"R0": ...}}.'
            )
        check_real("derived", dict(found))
        values = {}
        for name, value in found.items():
            check_name("A derived quantity", name)
            if name in (*model.shapes, "process_noise"):
                raise InputError(f"derived has {name!r}, which names a parameter. Rename it.")
            try:
                values[name] = jnp.asarray(value, float)
            except (TypeError, ValueError):
                raise InputError(f"derived gives {value!r} for {name!r}; give numbers.") from None
        self.shapes = dict.fromkeys(values)  # in the user's order
        return values

    def at(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`draws` have the leading axes (chains, draws), and so have the results."""
        if not self.shapes:
            return {}
        model, traced, table, _ = self._problem
        space, function, local = model.space, self._function, self.local
        leading = next(iter(draws.values())).shape[:2]

        def one(p: Params, inputs: Params) -> Any:
            own = {name: p[name] for name in space.local} | dict(inputs)
            found = map_rows(lambda each: function(space.complete({**p, **each[0]})))(
                (own, jnp.arange(len(table.labels)))
            )
            return {name: x if name in local else x[0] for name, x in found.items()}

        def build() -> ParallelMap:
            piece = max(1, _AT_ONCE // len(table.labels))
            return ParallelMap(one, piece, piece, alone=True, use="once")

        key = "derived", self._identity, len(table.labels)
        program = kept(traced.programs, key, build) if self._identity else build()
        n = math.prod(leading)
        sets = {name: draws[name].reshape(n, *draws[name].shape[2:]) for name in space.shapes}
        found = program(sets, table.inputs)
        return {name: found[name].reshape(*leading, *shape) for name, shape in self.shapes.items()}
