"""The three kinetic equations, stepped in time by diffrax."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc import mmc
from jmmc._errors import InputError, one_of
from jmmc.kinetic import _operators
from jmmc.kinetic._evolution import Evolution, on_grid
from jmmc.kinetic._grid import Grid, checked_times, start_masses, target_masses

_MOST_WORK = 2e10  # cells times steps


def boltzmann(
    kernel: mmc.Kernel,
    grid: Grid,
    start: Any,
    times: Any,
    *,
    moments: Any = None,
    running_mean: tuple[Grid, Any] | None = None,
) -> Evolution:
    """The limit of rare acceptance, from the NumPyro distribution `start` at `times[0]`.

    `moments` are frozen. With `running_mean=(grid, distribution)` their mean follows each chain
    instead, in one dimension, and starts with that distribution.
    """
    _operators.check_dense(grid, running_mean[0]._size if running_mean else 1)
    return _evolve(_operators.collisions, kernel, grid, start, times, moments, running_mean)


def fokker_planck(
    kernel: mmc.Kernel,
    grid: Grid,
    start: Any,
    times: Any,
    *,
    moments: Any = None,
    running_mean: tuple[Grid, Any] | None = None,
) -> Evolution:
    """The limit of small steps. The proposal's scale is σ and its drift is E.

    The other arguments are those of `boltzmann`.
    """
    _operators.check_local(kernel.proposal)
    return _evolve(_operators.diffusion, kernel, grid, start, times, moments, running_mean)


def micro_macro(
    kernel: mmc.Kernel,
    grid: Grid,
    start: tuple[Any, Any],
    times: Any,
    *,
    zeta: float | Callable[[Array], Array],
    gamma: float | str = 1.0,
    closure: str = "grid",
    moments: Any = None,
) -> Evolution:
    """The Boltzmann equation, split as ζ f_micro + (1 − ζ) f_macro; `start` has one for each.

    `zeta` is a number or a function of s, below 1. `gamma` is a number or "zeta". With
    `closure="gaussian"` only the macro part's mean and covariance are followed.
    """
    one_of("closure", closure, ("grid", "gaussian"))
    if gamma != "zeta" and not (isinstance(gamma, numbers.Real) and 0 <= float(gamma) <= 1):
        raise InputError(f'gamma is {gamma!r}; use a number from 0 to 1, or "zeta".')
    _operators.check_dense(grid)
    times = checked_times(times, False)

    def share(s: Any) -> Array:
        return jnp.asarray(zeta(s) if callable(zeta) else zeta, float)

    with jax.enable_x64(True):
        seen = np.asarray(jax.vmap(share)(np.linspace(times[0], times[-1], 1001)))
        if not ((seen >= 0) & (seen < 1)).all():
            raise InputError(f"zeta spans {seen.min():g} to {seen.max():g}; keep it in [0, 1).")
        target = target_masses(grid, kernel)
        micro, macro = (
            start_masses(grid, s) for s in (start if isinstance(start, tuple) else [start] * 2)
        )
        q = _checked(jax.jit(lambda: _operators.collisions(kernel, grid, moments))(), grid)
        shrink, expand = _gaussian_closure(grid) if closure == "gaussian" else (jnp.asarray,) * 2

        def field(s: Array, y: Any, q: Any) -> Any:
            micro, macro, whole = y[0], expand(y[1]), y[2]
            z, dz = jax.jvp(share, (s,), (jnp.ones_like(s),))
            g = z if gamma == "zeta" else float(gamma)
            mixed = (z * (1 - g) * micro + (1 - 2 * z + z * g) * macro) / (1 - z)
            change = q(mixed) - dz / (1 - z) * (micro - macro)
            return q(g * micro + (1 - g) * macro), shrink(change), q(whole)

        first = micro, shrink(macro), seen[0] * micro + (1 - seen[0]) * macro
        micros, macros, wholes = _integrate(field, first, times, 1 / (1 - seen.max()), q)
        macros, z = jax.vmap(expand)(macros), jax.vmap(share)(times)[:, None]
        total = np.asarray(z * micros + (1 - z) * macros)
    if not np.isfinite(total).all():
        raise InputError(
            "The macro part's variance fell to zero, so no Gaussian describes it. "
            'Let zeta rise more slowly, or use closure="grid".'
        )
    parts = {"micro": on_grid(grid, times, micros), "macro": on_grid(grid, times, macros)}
    error = np.abs(total - np.asarray(wholes)).sum(1) if closure == "gaussian" else None
    return on_grid(
        grid, times, total, parts=parts, closure_error=error, _target=target, _operator=q
    )


def _gaussian_closure(grid: Grid) -> tuple[Any, Any]:
    x = grid._points

    def moments(f: Array) -> Any:
        return f @ x, (x.T * f) @ x

    def gaussian(raw: Any) -> Array:
        root = jnp.linalg.cholesky(raw[1] - jnp.outer(raw[0], raw[0]))
        return jax.nn.softmax(-0.5 * (jnp.linalg.solve(root, (x - raw[0]).T) ** 2).sum(0))

    return moments, gaussian


def _checked(built: Any, grid: Grid) -> Any:
    operator, total = built
    if np.max(total) > 1.01:
        raise InputError(f"The proposal is narrower than a cell of {grid}. Use more cells.")
    return operator


def _evolve(
    build: Any, kernel: mmc.Kernel, grid: Grid, start: Any, times: Any, moments: Any, running: Any
) -> Evolution:
    times = checked_times(times, running is not None)
    with jax.enable_x64(True):
        target, f = target_masses(grid, kernel), start_masses(grid, start)
        if running is not None and moments is None:
            moments = mmc.Moments(jnp.zeros(1), jnp.ones(1))
        if build is _operators.diffusion and _operators.is_corrected(kernel.proposal):
            _operators.check_balanced(kernel, grid._points[target.argmax()], moments)
        operator = functools.partial(build, kernel, grid)
        if running is not None:
            return _with_running_mean(operator, grid, f, times, moments, running, target)
        q = _checked(jax.jit(lambda: operator(moments))(), grid)
        masses = _integrate(lambda s, f, q: q(f), f, times, float(q.leaving.max()), q)
    return on_grid(grid, times, masses, _target=target, _operator=q)


def _with_running_mean(
    operator: Any, grid: Grid, f: Any, times: np.ndarray, moments: Any, running: Any, target: Any
) -> Evolution:
    means, start = running
    if len(grid.shape) != 1 or len(means.shape) != 1:
        raise InputError(f"A running mean needs grids of one dimension, not {grid} and {means}.")
    each = jax.vmap(lambda mean: operator(moments._replace(mean=mean)))
    q = _checked(jax.jit(each)(means._points), grid)

    def field(s: Array, f: Array, q: Any) -> Array:
        return jax.vmap(lambda q, f: q(f))(q, f) + _operators.transport(f, grid, means) / s

    speed = max(grid._high[0] - means._low[0], means._high[0] - grid._low[0]) / times[0]
    fastest = float(q.leaving.max()) + speed / means.volume
    joint = np.asarray(
        _integrate(field, np.outer(start_masses(means, start), f), times, fastest, q)
    )
    if np.abs(joint[:, [0, -1]].sum((1, 2))).max() > 2e-3:
        raise InputError(f"The running mean reaches the edge of {means}. Widen that grid.")
    parts = {"running_mean": on_grid(means, times, joint.sum(2))}
    return on_grid(grid, times, joint.sum(1), parts=parts, _target=target)


def _integrate(field: Any, first: Any, times: np.ndarray, fastest: float, args: Any) -> Any:
    """Steps short enough to be stable. Error control would leave noise in the far tails, which
    the entropy divides by a tiny f∞."""
    dt = min(0.02, 1 / fastest)
    steps = (times[-1] - times[0]) / dt
    if not steps * sum(np.size(leaf) for leaf in jax.tree.leaves(first)) < _MOST_WORK:
        raise InputError(f"This needs {steps:.2g} time steps. Use wider cells or a shorter time.")
    solution = diffrax.diffeqsolve(
        *(diffrax.ODETerm(field), diffrax.Tsit5(), *jnp.array([times[0], times[-1], dt])),
        jax.tree.map(jnp.asarray, first),
        args,
        saveat=diffrax.SaveAt(ts=jnp.asarray(times)),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
    )
    return solution.ys
