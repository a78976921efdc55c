"""Numbers by which a result knows its model again, in any process and any version of JAX.

They are the priors, the equations and the noise at a few points. A list of doses is left out, so a
result can predict under another; and so are the solver and the derived quantities.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jmmc._compile.devices import ParallelMap
from jmmc._compile.tracing import as_function, trace_with_shapes
from jmmc._compile.xla.hints import kept
from jmmc._model.autocorrelated import Autocorrelated
from jmmc._model.definition import Definition
from jmmc._model.doses import DoseRows, factors
from jmmc._model.dynamics import Params
from jmmc._model.laws import has_noise, log_prob

_POINTS = 8
_SIZES = np.geomspace(
    1e-3, 30, _POINTS
)  # of the states, so that each term of a sum shows somewhere
_TOLERANCE = 1e-5  # constants may have passed through single precision


def fingerprint(
    model: Definition,
    draws: Mapping[str, np.ndarray],
    times: np.ndarray,
    programs: dict[Any, Any],
) -> Callable[[], np.ndarray]:
    """Traced now, and computed when it is wanted. `draws` are a result's, and `times` its rows'."""
    dynamics, space = model.dynamics, model.space

    def numbers(own: Any, _: Any) -> Array:
        p, t, size = own
        p = space.complete(p) | {name: 1 + size + i for i, name in enumerate(sorted(model.inputs))}
        start = dynamics.start(p)
        flat, unflatten = ravel_pytree(start)
        y = unflatten(0.8 * flat + size * (1.5 + np.cos(2.4 * np.arange(len(flat)))))
        laws = dynamics.observed(t, y, p)
        events = dynamics.events(start, p, 0.0)
        doses = (
            factors(dynamics.doses, dynamics.at(t, p))
            if isinstance(dynamics.doses, DoseRows)
            else ()
        )
        parts = (
            [space.prior_of(name, p).log_prob(p[name]) for name in sorted(space.priors)],
            {name: _described(law) for name, law in laws.items()},
            (start, dynamics.slope(t, y, p), dynamics.before(p), doses, dynamics.extras(t, y, p)),
            (events.resets, events.windows, model.t0 if isinstance(model.t0, float) else 0.0),
        )
        return jnp.concatenate([jnp.asarray(x, float).ravel() for x in jax.tree.leaves(parts)])

    picks, p = np.arange(_POINTS), dict[str, Any]()
    for name in space.priors:
        values = draws[name][picks % len(draws[name]), picks % draws[name].shape[1]]
        p[name] = values[:, 0] if name in space.local else values
    finite = np.append(times[np.isfinite(times)], [0.0] * (not np.isfinite(times).any()))
    own = p, np.linspace(finite.min(), finite.max(), _POINTS), _SIZES

    def build() -> ParallelMap:
        frozen = as_function(*trace_with_shapes(numbers, jax.tree.map(lambda x: x[0], own), ()))
        return ParallelMap(frozen, _POINTS, alone=True, use="once")

    program = kept(programs, "fingerprint", build)
    return lambda: program(own, ())


def agree(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, _TOLERANCE, 1e-300, equal_nan=True)


def _described(law: Any) -> Params:
    if not has_noise(law):
        return {"value": law}
    found = {str(value): log_prob(law, jnp.asarray(value)) for value in (0.5, 1.0)}
    return found | ({"time": law.time_scale} if isinstance(law, Autocorrelated) else {})
