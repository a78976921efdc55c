"""Chains of the real kernel, under the paper's scaling in h."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc import mmc
from jmmc._compile.keys import quick_key
from jmmc._compile.xla.hints import in_batches, tuned_jit
from jmmc._errors import (
    InputError,
    fits_in_memory,
    one_of,
    positive_number,
    seed_number,
    whole_number,
)
from jmmc.kinetic._evolution import Evolution
from jmmc.kinetic._grid import Grid, check_start, checked_times, target_masses
from jmmc.kinetic._operators import check_local
from jmmc.mmc._proposals import _at


def particles(
    kernel: mmc.Kernel,
    grid: Grid,
    start: Any,
    times: Any,
    *,
    regime: str,
    h: float,
    n: int = 100_000,
    moments: Any = None,
    running_mean: tuple[Grid, Any] | None = None,
    seed: int = 0,
) -> Evolution:
    """`n` chains, for which one step is `h` in s. The grid serves only the histograms.

    In the "boltzmann" regime the acceptance probability is multiplied by h. In "fokker-planck"
    the proposal's scale is multiplied by √h and its drift by h.
    """
    one_of("regime", regime, ("boltzmann", "fokker-planck"))
    h, n = positive_number("h", h), whole_number("The number of particles", n, 2)
    times = checked_times(times, running_mean is not None)
    fits_in_memory(f"{n:,} particles", 500.0 * n, "Use fewer.")
    check_start(start, len(grid.shape))
    steps = np.diff(times) / h
    if h > 1 or not np.allclose(steps, steps.round(), rtol=0, atol=1e-6) or steps.max() > 1e9:
        raise InputError(f"h is {h:g}; use at most 1, and a divisor of the gaps in {times}.")
    if regime == "fokker-planck":
        check_local(kernel.proposal)
    with jax.enable_x64(True):
        target = target_masses(grid, kernel)
        keys = jax.random.split(jax.random.key(seed_number(seed)), len(times) + 1)
        x = np.asarray(start.sample(keys[-1], (n,)), float).reshape(n, -1)
        means = None
        if running_mean is not None:
            means = np.asarray(running_mean[1].sample(keys[-2], (n,)), float).reshape(n, 1)
        advance, seen, seen_means = _program(kernel, regime), [], []
        for i in range(len(times)):
            if i:
                x, means = advance(
                    keys[i - 1], x, means, moments, h, times[i - 1], round(steps[i - 1])
                )
            seen.append(_measure(grid, x))
            seen_means += [_measure(running_mean[0], means)] if running_mean else []
    parts = {"running_mean": _collect(running_mean[0], times, seen_means)} if running_mean else {}
    return _collect(grid, times, seen, parts=parts, _target=target, _particles=n)


def _scaled(kernel: mmc.Kernel, regime: str, h: Array) -> mmc.Kernel:
    if regime == "boltzmann":
        return dataclasses.replace(kernel, accept=lambda move: h * kernel.accept(move))

    def times(factor: Array, value: Any) -> Any:
        if callable(value):
            return lambda x, moments: factor * _at(value, x, moments)
        return None if value is None else factor * jnp.asarray(value)

    proposal: Any = kernel.proposal
    changes = {"scale": times(jnp.sqrt(h), proposal.scale)}
    changes |= {"drift": times(h, proposal.drift)} if hasattr(proposal, "drift") else {}
    return dataclasses.replace(kernel, proposal=dataclasses.replace(proposal, **changes))


def _follow_mean(moments: mmc.Moments, x: Array) -> mmc.Moments:
    return moments.add(x)._replace(variance=moments.variance)


@functools.lru_cache(8)
def _program(kernel: mmc.Kernel, regime: str) -> Any:
    def chain(own: Any, shared: Any) -> Any:
        (number, x, mean), (key, moments, h, s, steps) = own, shared
        update = None if mean is None else _follow_mean
        scaled = dataclasses.replace(_scaled(kernel, regime, h), update=update)
        if mean is not None:
            moments = mmc.Moments(mean, jnp.ones(1) if moments is None else moments.variance, s / h)
        key = jax.random.fold_in(key, number)
        last = jax.lax.fori_loop(
            0, steps, lambda i, state: scaled.step(jax.random.fold_in(key, i), state)[0],
            scaled.init(x, moments),
        )  # fmt: skip
        return last.point.x, None if mean is None else last.moments.mean

    def advance(key: Array, x: Array, means: Any, *shared: Any) -> Any:
        key = quick_key(jax.random.bits(key))
        return in_batches(lambda own: chain(own, (key, *shared)), 4096)(
            (jnp.arange(len(x)), x, means)
        )

    return tuned_jit(advance)


def _measure(grid: Grid, x: Any) -> tuple[np.ndarray, ...]:
    x = np.asarray(x)
    counts = np.histogramdd(x, grid.shape, list(zip(grid._low, grid._high, strict=True)))[0]
    return counts / len(x) / grid.volume, x.mean(0), x.var(0)


def _collect(grid: Grid, times: np.ndarray, seen: list[Any], **more: Any) -> Evolution:
    density, mean, variance = map(np.array, zip(*seen, strict=True))
    return Evolution(grid, times, density, mean, variance, **more)
