"""Rules for operations that leave XLA's own code: LAPACK's routines and Python callbacks."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jmmc._compile.tracing import bind

_LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def one_matrix_at_a_time(equation: JaxprEqn) -> Callable[..., Any] | None:
    """A batched call waits for XLA's thread pool, so two of them can wait for each other."""
    if equation.primitive.name not in _LAPACK:
        return None
    batch = max((getattr(v.aval, "shape", ()) for v in equation.invars), key=len)[:-2]
    if math.prod(batch) <= 1:
        return None

    def looped(*operands: Array) -> list[Array]:
        flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in operands]
        results = lax.map(lambda one: bind(equation, one), flat)
        return [y.reshape(*batch, *y.shape[1:]) for y in results]

    return looped


def callback_in_double_precision(equation: JaxprEqn) -> Callable[..., Any] | None:
    """A callback's thread does not share the caller's float64 context, so numbers go as bytes."""
    if equation.primitive.name != "pure_callback":
        return None
    given: Any = [v.aval for v in equation.invars]
    wanted: Any = [v.aval for v in equation.outvars]
    if not any(map(_is_double, [*given, *wanted])):
        return None

    def on_host(*raw: Any) -> list[np.ndarray]:
        arrays = [
            np.array(x, order="C").view(a.dtype)[..., 0] if _is_double(a) else np.asarray(x)
            for x, a in zip(raw, given, strict=True)
        ]
        with jax.enable_x64(True):
            results = equation.params["callback"](*arrays)
        results = [np.array(y, a.dtype, order="C") for y, a in zip(results, wanted, strict=True)]
        return [y[..., None].view(np.uint8) if _is_double(y) else y for y in results]

    def as_bytes(*operands: Array) -> list[Array]:
        raw = [lax.bitcast_convert_type(x, jnp.uint8) if _is_double(x) else x for x in operands]
        shapes = [
            jax.ShapeDtypeStruct((*a.shape, 8), jnp.uint8) if _is_double(a) else a for a in wanted
        ]
        return [
            lax.bitcast_convert_type(y, a.dtype) if _is_double(a) else y
            for y, a in zip(jax.pure_callback(on_host, shapes, *raw), wanted, strict=True)
        ]

    return as_bytes


def _is_double(array: Any) -> bool:
    return array.dtype in (np.float64, np.int64, np.uint64)
