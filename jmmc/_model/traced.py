"""What one trace of a model's functions shows. Making it checks those functions."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from jmmc._compile.fallbacks import is_plain
from jmmc._compile.tracing import calls_back, cost, dependencies, digest, primitives, trace
from jmmc._compile.xla.hints import kept
from jmmc._errors import InputError
from jmmc._model.autocorrelated import marginal
from jmmc._model.doses import dose_list
from jmmc._model.dynamics import Dynamics, Params
from jmmc._model.forcing import Forcing
from jmmc._model.laws import has_noise, log_prob
from jmmc._model.special_laws import Factor, Hazard
from jmmc._ode import history

_OPEN = type(dist.constraints.positive), dist.constraints.greater_than, dist.constraints.less_than
_MOST_STATES = 150  # that the solvers are made for
_LARGE = (
    "The model has {} states, and jmmc is made for up to {}. It will run, but if it is stiff, "
    "expect a minute or more of compiling, and a fit of hours."
)


@dataclass(frozen=True)
class Law:
    """A column's noise law, and the parts of its support that no parameter can move."""

    kind: type | None
    is_discrete: bool = False
    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, law: Any) -> "Law":
        if not has_noise(law):
            return cls(None)
        kind, law = type(law), marginal(law)
        low, high = (getattr(law.support, side, None) for side in ("lower_bound", "upper_bound"))
        low = low if isinstance(low, int | float) else -np.inf
        high = high if isinstance(high, int | float) else np.inf
        is_open = isinstance(law, dist.LogNormal | dist.Gamma | dist.InverseGamma | dist.Beta)
        # NumPyro gives no density at the bound of such a support, unless it is told not to check.
        is_open |= type(law.support) in _OPEN and getattr(law, "_validate_args", False)
        if is_open:
            low, high = np.nextafter(low, high), np.nextafter(high, low)
        return cls(kind, law.is_discrete, low, high)

    @property
    def is_measurement(self) -> bool:
        """Whether a value can be drawn, and set beside the measured one."""
        return self.kind not in (Hazard, Factor)

    def excludes(self, values: np.ndarray) -> np.ndarray:
        fractional = self.is_discrete & (np.abs(values - np.round(values)) > 0)
        return fractional | (values < self.low) | (values > self.high)


@dataclass(frozen=True)
class TracedModel:
    laws: dict[str, Law]
    used: list[str]
    dose_spans: list[tuple[float, float]]  # the start and the end, as far as they are plain numbers
    dose_count: int  # in the model's own list
    row_cost: float
    states: int
    programs: dict[Any, Any]
    identity: str | None
    forcing: Forcing
    calls_back: bool
    has_own_rules: bool  # for rhs's derivatives, which no trace of the values shows
    has_gradient: bool  # of the noise laws, in reverse mode; rhs always has one

    footprint: int  # the numbers that a solve holds of its states

    @property
    def dose_times(self) -> list[float]:
        return [start for start, _ in self.dose_spans]

    def check_doses(self, origin: float) -> None:
        if (first := min(self.dose_times, default=origin)) < origin:
            raise InputError(
                f"A dose at time {first:g} is before t0 = {origin:g}. "
                "Set an earlier t0, or put the dose into the initial state."
            )

    def check_can_simulate(self) -> None:
        for name, law in self.laws.items():
            if law.kind is Hazard:
                raise InputError(
                    f"{name!r} is a time to an event, and simulate keeps the design's times. "
                    "jmmc.predict draws whether the event has happened by each of them."
                )
            if law.kind is Factor:
                raise InputError(
                    f"{name!r} has only a log likelihood (dist.Unit), so no value can be drawn. "
                    "Use solve for the states, or give a distribution."
                )

    def check_simulated(self, values: Mapping[str, Any], times: np.ndarray) -> None:
        """NumPyro marks a count that it cannot draw with −1."""
        for name, law in self.laws.items():
            drawn = np.asarray(values[name])
            for index in np.argwhere(law.is_discrete & law.excludes(drawn))[:1]:
                t = np.broadcast_to(times, drawn.shape)[tuple(index)]
                raise InputError(
                    f"The noise law of {name!r} has an invalid parameter at t = "
                    f"{t:g}, such as a negative rate. Keep it valid in observe."
                )


def trace_model(
    dynamics: Dynamics, shapes: Mapping[str, Any], observed: bool, compiled: dict[Any, Any]
) -> TracedModel:
    """`compiled` keeps compiled programs until the functions, or a global they read, change."""
    laws: dict[str, Law] = {}
    dose_spans, sizes, counts = list[tuple[float, float]](), list[int](), list[int]()

    def everything(t: Array, p: Params) -> Any:
        p = dynamics.at(t, p)
        y = dynamics.start(p)
        sizes.extend(leaf.size for leaf in jax.tree.leaves(y))
        counts.append(len(doses := dose_list(dynamics.doses, p)))
        for dose in doses:
            if not isinstance(dose.time, jax.core.Tracer):
                lasts = 0.0 if isinstance(dose.duration, jax.core.Tracer) else float(dose.duration)
                dose_spans.append((float(dose.time), float(dose.time) + lasts))
        motion = dynamics.motion(t, p)
        columns = dynamics.observed(t, y, p) if observed else {}
        laws.update({name: Law.of(law) for name, law in columns.items()})
        scores = [log_prob(law, t) if has_noise(law) else law for law in columns.values()]
        return motion, scores, [getattr(law, "time_scale", ()) for law in columns.values()]

    dtype = jnp.result_type(float)
    example = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}
    program = trace(everything, jax.ShapeDtypeStruct((), dtype), example)
    inputs = frozenset[int]().union(*dependencies(program))
    used = [name for i, name in enumerate(sorted(shapes), 1) if i in inputs]
    identity, key = digest(program), (observed, dtype, is_plain())
    if identity is None or compiled.get(key, [None])[0] != (identity, list(laws)):
        if sum(sizes) > _MOST_STATES and key not in compiled:
            warnings.warn(_LARGE.format(sum(sizes), _MOST_STATES), stacklevel=5)
        compiled[key] = (identity, list(laws)), {}
    programs = compiled[key][1]
    slope = kept(programs, "slope", lambda: dynamics.slope_program(example))
    forcing = kept(programs, "forcing", lambda: Forcing(slope))
    is_doubtful = observed and (calls_back(program) or "while" in primitives(program))
    return TracedModel(
        *(laws, used, dose_spans, counts[0], cost(program)),
        *(sum(sizes), programs, identity, forcing),
        calls_back=calls_back(program),
        has_own_rules=kept(programs, "rules", lambda: _has_rules(slope)),
        has_gradient=not is_doubtful or _has_gradient(dynamics, example),
        footprint=sum(sizes) * (history.NUMBERS if dynamics.delays else 1),
    )


def _has_rules(slope: Any) -> bool:
    return any(name.startswith("custom_") for name in primitives(slope))


def _has_gradient(dynamics: Dynamics, example: Params) -> bool:
    def score(t: Array, p: Params) -> Any:
        y = jax.tree.map(lambda leaf: leaf * t, dynamics.start(p))
        laws = dynamics.observed(t, y, p).values()
        return sum((log_prob(law, t) for law in laws if has_noise(law)), t)

    t = jnp.zeros((), float)
    try:
        trace(jax.grad(score, (0, 1)), t, example)
    except (ValueError, NotImplementedError, TypeError):
        return False
    return True
