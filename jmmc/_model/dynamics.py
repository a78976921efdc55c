"""A model's equations, checked, and handed to the solver."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from jmmc._errors import InputError
from jmmc._jax.compiler import map_rows
from jmmc._jax.forward import forward_differentiated
from jmmc._jax.tracing import dependencies, trace, trace_with_shapes
from jmmc._model.doses import Dose, flat_indices
from jmmc._model.user import call
from jmmc._ode.schedule import Delivery, Events
from jmmc._ode.solve import Solution, solve
from jmmc._ode.stepping import Control, Method
from jmmc._ode.system import System

Params = Mapping[str, Any]
_CATEGORICAL = dist.CategoricalProbs, dist.CategoricalLogits


@dataclass(frozen=True, eq=False)
class Dynamics:
    rhs: Callable[..., Any]
    initial: Any
    observe: Callable[..., Any]
    doses: Any
    breakpoints: tuple[float, ...]
    accumulators: tuple[Any, ...]

    def start(self, p: Params) -> Any:
        y = call("initial", self.initial, p) if callable(self.initial) else self.initial
        check_real("initial", y)
        try:
            y = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), y)
        except (TypeError, ValueError):
            y = None
        if not sum(leaf.size for leaf in jax.tree.leaves(y)):
            raise InputError(
                f"initial ({self.initial!r}) gives no state. Return a dict of numbers, a tuple "
                "or an array."
            )
        return y

    def slope(self, t: Array, y: Any, p: Params) -> Any:
        slope = _like(call("rhs", self.rhs, t, y, p), y)
        check_real("rhs", slope)
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (slope, y)]
        structures: list[Any] = [jax.tree.structure(tree) for tree in (slope, y)]
        if structures[0] != structures[1] or shapes[0] != shapes[1]:
            raise InputError(
                f"rhs returned the shape {shapes[0]}, but the state from initial has the shape "
                f"{shapes[1]}. Return one derivative for each state, in the same structure."
            )
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), slope)

    def observed(self, t: Array, y: Any, p: Params) -> dict[str, Any]:
        laws = call("observe", self.observe, t, y, p)
        if not isinstance(laws, Mapping) or not laws or not all(isinstance(k, str) for k in laws):
            raise InputError(
                f"observe returned a {type(laws).__name__}; return a dict from data column names "
                "to NumPyro distributions."
            )
        for name, law in laws.items():
            shape = law.shape() if has_noise(law) else jnp.shape(law)
            if shape != ():
                raise InputError(
                    f"observe gave the shape {shape} for the column {name!r}. Describe one "
                    "number for each column, at the one time that is passed."
                )
        return dict(laws)

    def measure(self, key: Array, t: Array, y: Any, p: Params) -> dict[str, Array]:
        """One simulated row."""
        return {
            name: law.sample(jax.random.fold_in(key, i)) if has_noise(law) else jnp.asarray(law)
            for i, (name, law) in enumerate(self.observed(t, y, p).items())
        }

    def measure_rows(self, keys: Array, times: Array, states: Any, p: Params) -> dict[str, Array]:
        return map_rows(lambda row: self.measure(row[0], row[1], row[2], p))((keys, times, states))

    def dose_list(self, p: Params) -> list[Dose]:
        doses = call("doses", self.doses, p) if callable(self.doses) else self.doses
        doses = [doses] if isinstance(doses, Dose) else doses
        if not isinstance(doses, list | tuple) or not all(isinstance(d, Dose) for d in doses):
            raise InputError(f"doses is {doses!r}; give a list of jmmc.Dose(time, state, amount).")
        for dose in doses:
            for field in ("time", "amount", "duration"):
                _check_dose(field, getattr(dose, field))
        return list(doses)

    def events(self, y: Any, p: Params, origin: Any) -> Events:
        deliveries = []
        for dose in self.dose_list(p):
            states = flat_indices("A dose", y, dose.state)
            if len(states) != 1:
                raise InputError(
                    f"A dose names {dose.state!r}, which holds {len(states)} states. "
                    f"Pick one, as in ({dose.state!r}, 0)."
                )
            deliveries.append(Delivery(dose.time - origin, states[0], dose.amount, dose.duration))
        resets = [i for name in self.accumulators for i in flat_indices("accumulators", y, name)]
        return Events(tuple(deliveries), tuple(b - origin for b in self.breakpoints), tuple(resets))

    def system(self, p: Params, method: Method) -> System:
        return System(self.slope, self.start(p), dict(p), method.kind == "fixed")

    def slope_program(self, p: Params) -> Any:
        """The trace of rhs, whose first input is time. `p` may hold only shapes."""
        return trace(self.slope, jnp.zeros((), float), trace_with_shapes(self.start, p)[1], p)

    def driving(self, p: Params) -> list[str]:
        """The parameters that the trajectory depends on. A noise level, for one, is not."""

        def everything(p: Params) -> Any:
            y = self.start(p)
            return y, self.slope(jnp.zeros(()), y, p), self.events(y, p, 0.0)

        used = frozenset[int]().union(*dependencies(trace(everything, dict(p))))
        return [name for i, name in enumerate(sorted(p)) if i in used]

    def trajectory(
        self, method: Method, control: Control, p: Params, times: Array, origin: Any
    ) -> Solution:
        """The states at sorted `times`, which count from `origin`."""
        driving = self.driving(p)
        idle = {name: np.zeros(jnp.shape(p[name])) for name in p if name not in driving}
        fixed_origin = origin if isinstance(origin, float) else None

        def run(inputs: Any) -> Solution:
            params, times, origin, control = inputs
            params = {**idle, **params}
            y = self.start(params)
            events = self.events(y, params, origin if fixed_origin is None else fixed_origin)
            return solve(
                method, self.system(params, method), y, params, times, origin, events, control
            )

        inputs = {name: p[name] for name in driving}, times, origin, control
        return forward_differentiated(run)(jax.tree.map(lambda x: jnp.asarray(x, float), inputs))


def has_noise(law: Any) -> bool:
    return hasattr(law, "log_prob")


def log_prob(law: Any, value: Array) -> Array:
    """Data are held as floats, and a law of categories uses its value as an index."""
    is_index = isinstance(law, _CATEGORICAL) or isinstance(
        getattr(law, "component_distribution", None), _CATEGORICAL
    )
    return law.log_prob(value.astype(int) if is_index else value)


def check_real(place: str, values: Any) -> None:
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(values)):
        raise InputError(
            f"{place} gives a complex number, and jmmc solves in real ones. Make the real and "
            "the imaginary part two states, or two parameters."
        )


def _check_dose(field: str, value: Any) -> None:
    if isinstance(value, jax.core.Tracer):
        fine = value.shape == ()
    else:
        fine = isinstance(value, numbers.Real | np.ndarray | Array) and not getattr(
            value, "shape", ()
        )
        fine = fine and bool(np.isfinite(value)) and (field != "duration" or float(value) >= 0)
    if not fine:
        kind = "a number that is not negative" if field == "duration" else "a finite number"
        raise InputError(f"A dose's {field} is {value!r}; use {kind}, and one Dose for each dose.")


def _like(slope: Any, y: Any) -> Any:
    """Lists, tuples and vectors stand in for each other, as they do in SciPy."""
    if isinstance(slope, list | tuple) and not isinstance(y, list | tuple | dict):
        leaves = jax.tree.leaves(slope)
        same = len(leaves) == len(slope) and len(set(map(jnp.shape, leaves))) == 1
        return jnp.stack(leaves) if same else slope
    is_sequence = isinstance(slope, list | tuple) or getattr(slope, "ndim", 0) > 0
    if isinstance(y, list | tuple) and is_sequence and len(slope) == len(y):
        return type(y)(*slope) if hasattr(y, "_fields") else type(y)(slope)
    return slope
