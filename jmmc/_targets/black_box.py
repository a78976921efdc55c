"""`black_box`: let JAX call a function that it cannot trace."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc._errors import InputError
from jmmc._model.user import call

_pending: ContextVar[list[BaseException] | None] = ContextVar("pending", default=None)


@contextlib.contextmanager
def deferring() -> Iterator[list[BaseException]]:
    """Black boxes traced within this put their exceptions in the list, as none can leave a loop."""
    errors: list[BaseException] = []
    token = _pending.set(errors)
    try:
        yield errors
    finally:
        _pending.reset(token)


def _checked(function: Callable[[Any], Any], params: Any, n: int) -> np.ndarray:
    try:
        value = (
            call("The black_box", function, params)
            if isinstance(params, dict)
            else function(params)
        )
    except InputError as error:
        given = (
            f" It was given {jax.tree.map(np.ndarray.tolist, jax.tree.map(np.asarray, params))}."
        )
        raise InputError(f"{error}{given if n == 1 else ''}") from error
    values = np.asarray(value)
    if values.size != n or values.dtype.kind not in "fiu":
        raise InputError(f"The black_box returned {value!r:.80}; return one number for each set.")
    return values.astype(float).reshape(n)


def _called_back(function: Callable[[Any], Any], vectorized: bool, params: Any) -> Array:
    leaves, structure = jax.tree.flatten(params)
    leaves = [jnp.asarray(leaf, float) for leaf in leaves]
    dtype, shapes, errors = leaves[0].dtype, [leaf.shape for leaf in leaves], _pending.get()

    def values(leaves: list[np.ndarray]) -> np.ndarray:
        n = len(leaves[0])
        try:
            if errors:
                return np.full(n, np.nan)
            if vectorized:
                return _checked(function, jax.tree.unflatten(structure, leaves), n)
            rows = (jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]) for i in range(n))
            return np.concatenate([_checked(function, row, 1) for row in rows])
        except (InputError, KeyboardInterrupt) as error:
            if errors is None:
                raise
            errors.append(error)
            return np.full(n, np.nan)

    # A callback may run on a thread that does not share the caller's float64 context, and its
    # numbers would be rounded there. So they travel as bytes.
    def host(*raw: Any) -> np.ndarray:
        arrays = [np.ascontiguousarray(x).view(dtype)[..., 0].astype(float) for x in raw]
        batch = arrays[0].shape[: arrays[0].ndim - len(shapes[0])]
        flat = [x.reshape(-1, *shape) for x, shape in zip(arrays, shapes, strict=True)]
        return values(flat).astype(dtype).reshape(*batch, 1).view(np.uint8)

    @jax.custom_jvp
    def opaque(*leaves: Array) -> Array:
        result = jax.ShapeDtypeStruct((dtype.itemsize,), jnp.uint8)
        raw = [lax.bitcast_convert_type(leaf, jnp.uint8) for leaf in leaves]
        value = jax.pure_callback(host, result, *raw, vmap_method="broadcast_all")
        return lax.bitcast_convert_type(value, dtype)

    @opaque.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        raise InputError('A black_box has no gradient. Use proposal="auto", or write it in JAX.')

    return opaque(*leaves)


def black_box(function: Callable[[Any], Any], *, vectorized: bool = False) -> Callable[[Any], Any]:
    """Wrap a NumPy or SciPy log likelihood for `sample`.

    It gets a dict of float64 values. With `vectorized=True` each has a leading axis of sets,
    and it returns one number for each.
    """
    if not callable(function):
        raise InputError(f"black_box was given {function!r}; give it a function of one dict.")

    @functools.wraps(function)
    def wrapped(params: Any) -> Any:
        if vectorized or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(params)):
            return _called_back(function, vectorized, params)
        return function(params)

    return wrapped
