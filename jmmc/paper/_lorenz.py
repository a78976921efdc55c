"""The paper's shifted Lorenz-63 system, its solvers and its data."""

import functools
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro import distributions as dist

from jmmc._compile.xla.hints import tuned_jit
from jmmc._errors import fits_in_memory, one_of, positive_number, seed_number, whole_number
from jmmc._model.model import Model
from jmmc._ode.stepping import Control, Method, advance, begin
from jmmc._ode.system import Parts, System

TRUTH = {"a": 10.0, "b": 8 / 3, "c": 28.0}
X_STAR = np.array(list(TRUTH.values()))
SPREAD = np.array([10.0, 1.0, 10.0])  # ξ is uniform within ± this
START = (1.0, 1.0, 1.0)

_SOLVERS = {
    "tsit5": (Method("fixed", diffrax.Tsit5()), Control(dt=0.02)),
    "dopri5": (Method("fixed", diffrax.Dopri5()), Control(dt=0.02)),
    "bosh3": (Method("adaptive", diffrax.Bosh3()), Control(0.0, 1e-3, 1e-6, 1e7)),  # MATLAB's ode23
}
_SOLVERS["ode23"] = _SOLVERS["bosh3"]


def slope(t: Any, v: Any, x: Any) -> tuple[Any, Any, Any]:
    a, b, c = x
    return a * (v[1] - v[0]), -a * v[0] - v[1] - v[0] * v[2], v[0] * v[1] - b * v[2] - b * (c + a)


def lorenz_model(noise: float | None = 1.0) -> Model:
    """Wide priors, and columns v1, v2 and v3 with that noise sd. None, for `match`, has none."""
    sd = None if noise is None else positive_number("noise", noise)
    return Model(
        lambda t, v, p: slope(t, v, (p["a"], p["b"], p["c"])),
        START,
        lambda t, v, p: {f"v{i + 1}": dist.Normal(v[i], sd) if sd else v[i] for i in range(3)},
        {"a": dist.Uniform(2, 30), "b": dist.Uniform(0.5, 8), "c": dist.Uniform(5, 70)},
    )


@dataclass(frozen=True)
class Flow:
    """v(t; x) by the named solver."""

    solver: str = "tsit5"

    def __post_init__(self) -> None:
        one_of("solver", self.solver, _SOLVERS)

    def carry(self, x: Array, v: Parts, span: Any) -> Parts:
        (method, control), args = _SOLVERS[self.solver], tuple(x)
        system = System(slope, v, args)

        def field(t: Array, v: Parts) -> Parts:
            return system.field(t, v, args)

        if method.kind == "fixed" and isinstance(span, float) and span <= control.dt:
            return method.stepper(system).stepping(field, jnp.asarray(span))(jnp.zeros(()), v)
        span = jnp.asarray(span, float)
        start = begin(v, span)._replace(h=jnp.minimum(span, 0.01))
        return advance(method, system, field, start, span, control).y

    def state(self, x: Array, t: Any) -> Array:
        return jnp.stack(self.carry(x, tuple(jnp.array(START)), t))

    def state_and_jacobian(self, x: Array, t: float) -> tuple[Array, Array]:
        """v and ∂v/∂x, by forward-mode autodiff through the solve."""

        def batch(xs: Array) -> tuple[Array, Array]:
            # The three directions ride as extra chains, which is four times as fast as a loop.
            def push(x: Array, unit: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda x: self.state(x, t), (x,), (unit,))

            v, columns = jax.vmap(push)(jnp.repeat(xs, 3, 0), jnp.tile(jnp.eye(3), (len(xs), 1)))
            return v[::3], columns.reshape(-1, 3, 3).mT

        one = jax.custom_batching.custom_vmap(lambda x: tuple(y[0] for y in batch(x[None])))
        one.def_vmap(lambda size, batched, xs: (batch(xs), (True, True)))
        return one(x)

    def states(self, x: np.ndarray, t: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(_batched(self)(x, np.broadcast_to(np.asarray(t, float), len(x))))


@functools.cache
def _batched(flow: Flow) -> Any:
    return tuned_jit(jax.vmap(flow.state))


def one_step_jacobian(x: Any, v: Any, t: Any) -> Array:
    """The paper's ∂v/∂x from a single Euler step, as printed."""
    a, b, c = x
    return t * jnp.array([[v[1] - v[0], 0, 0], [-v[0], 0, 0], [-b, -(c + a), -b]])


def perturbed(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return X_STAR + SPREAD * rng.uniform(-1, 1, (*shape, 3))


def observations(
    *,
    running: bool = False,
    horizon: float = 25.0,
    size: int = 10_000,
    solver: str = "tsit5",
    seed: int = 0,
) -> pd.DataFrame:
    """The paper's data: each row from its own x* + ξ, at T, or at i·T/K if `running`."""
    horizon, size = positive_number("horizon", horizon), whole_number("size", size, 1)
    fits_in_memory(f"{size:,} data", 400.0 * size, "Ask for fewer.")
    times = horizon * np.arange(1, size + 1) / size if running else np.full(size, horizon)
    z = Flow(solver).states(perturbed(np.random.default_rng([seed_number(seed), 0]), size), times)
    return pd.DataFrame({"t": times, "v1": z[:, 0], "v2": z[:, 1], "v3": z[:, 2]})
