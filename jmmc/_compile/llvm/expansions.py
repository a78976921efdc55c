"""Primitives that are written in terms of simpler ones."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jmmc._compile import triangular
from jmmc._compile.tracing import trace

_STIRLING = 1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0
_MOST_ROWS = 20  # of a matrix whose algebra is written out
_UNSET = ("out_sharding", None), ("num_streams", 1)  # options of a newer JAX
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)  # of Threefry-2x32 (Salmon and others, 2011)


def expanded(equation: JaxprEqn, kinds: list[Any]) -> ClosedJaxpr:
    """`kinds` are the operands' shapes and types."""
    if equation.primitive.name == "call_hi_primitive":  # JAX's own expansion takes keys as keys
        kinds = [(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
        return _traced("call_hi_primitive", tuple(equation.params.items()), tuple(kinds))
    keys = [v.aval.dtype for v in equation.invars if hasattr(v.aval.dtype, "_impl")]  # type: ignore[attr-defined]
    keys = keys if equation.primitive.name.startswith("random_") else []  # others only move them
    params = {**equation.params, "impl": keys[0]._impl} if keys else equation.params
    params = {k: v for k, v in params.items() if (k, v) not in _UNSET}
    return _traced(equation.primitive.name, tuple(params.items()), tuple(kinds))


@functools.lru_cache(256)
def _traced(name: str, params: Any, kinds: Any) -> ClosedJaxpr:
    with jax.enable_x64(True):
        rule = functools.partial(RULES[name], **dict(params))
        return trace(rule, *(jax.ShapeDtypeStruct(*kind) for kind in kinds))


def _split(x: Array, sizes: Any, axis: int) -> list[Array]:
    ends = np.cumsum(sizes).tolist()
    return [lax.slice_in_dim(x, b - n, b, axis=axis) for n, b in zip(sizes, ends, strict=True)]


def _running(combine: Any, x: Array, axis: int, reverse: bool) -> Array:
    def step(before: Array, each: Any) -> tuple[Array, Array]:
        value = jnp.where(each[0], each[1], combine(before, each[1]))
        return value, value

    x = jnp.moveaxis(x, axis, 0)
    is_first = np.arange(len(x)) == reverse * (len(x) - 1)
    start = jnp.zeros(x.shape[1:], x.dtype)
    return jnp.moveaxis(lax.scan(step, start, (is_first, x), reverse=reverse)[1], 0, axis)


def _place_of(extreme: Any, x: Array, axes: tuple[int], index_dtype: Any) -> Array:
    is_best = (x == extreme(x, axes, keepdims=True)) | (x != x)
    places = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.where(is_best, places, x.shape[axes[0]]).min(axes)


def _sorted(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """By Batcher's network, which does the same for every chain. It is stable, with NaN last."""
    x = [jnp.moveaxis(each, dimension, -1) for each in operands]
    own, partners = np.arange(n := x[0].shape[-1]), []
    for level in range(1, (n - 1).bit_length() + 1):
        partners += [own ^ mask for mask in (2**level - 1, *2 ** np.arange(level - 1)[::-1])]

    def exchange(x: list[Array], partner: Any) -> tuple[list[Array], None]:
        other = [each.at[..., partner].get(mode="promise_in_bounds") for each in x]
        is_before = x[-1] < other[-1]
        for a, b in zip(x[num_keys - 1 :: -1], other[num_keys - 1 :: -1], strict=True):
            is_tie = (a == b) | ((a != a) & (b != b))
            is_before = jnp.where(is_tie, is_before, _is_below(a, b))
        stays = is_before == (own < partner)
        return [jnp.where(stays, a, b) for a, b in zip(x, other, strict=True)], None

    table = np.array([np.where(each < n, each, own) for each in partners], int).reshape(-1, n)
    x = lax.scan(exchange, [*x, jnp.broadcast_to(own, x[0].shape)], table)[0]
    return [jnp.moveaxis(each, -1, dimension) for each in x[:-1]]


def _is_below(a: Array, b: Array) -> Array:
    """In the order of a sort."""
    return (a < b) | ((b != b) & (a == a))


def _counted(shape: tuple[int, ...]) -> list[Array]:
    count = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)
    return [(count >> 32).astype(jnp.uint32), count.astype(jnp.uint32)]


def _inverse_erf(x: Array) -> Array:
    """Near 0 the sum with 1 would lose digits, so the series serves there."""
    z = math.pi**0.5 / 2 * x
    far = -jnp.sign(x) * jax.scipy.special.ndtri((1 - abs(x)) / 2) / 2**0.5
    return jnp.where(abs(x) < 1e-3, z + z**3 / 3 + 7 * z**5 / 30, far)


def _digamma(x: Array) -> Array:
    """By Stirling's series ten places further on, and by reflection below a half."""
    near = jnp.where(x < 0.5, 1 - x, x)
    z = near + 10
    series = jnp.polyval(jnp.asarray(_STIRLING, x.dtype), z**-2)
    value = jnp.log(z) - 0.5 / z - series - sum(1 / (near + k) for k in range(10))
    reflected = jnp.where(x == jnp.floor(x), jnp.nan, value - jnp.pi / jnp.tan(jnp.pi * x))
    return jnp.where(x < 0.5, reflected, value)


def _threefry(a: Array, b: Array, x: Array, y: Array) -> list[Array]:
    keys = a, b, a ^ b ^ np.uint32(0x1BD11BDA)
    x, y = x + a, y + b
    for i in range(5):
        for turn in _ROTATIONS[i % 2]:
            x = x + y
            y = x ^ ((y << turn) | (y >> (32 - turn)))
        x, y = x + keys[(i + 1) % 3], y + keys[(i + 2) % 3] + np.uint32(i + 1)
    return [x, y]


def _triangular_solve(
    a: Array,
    b: Array,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    """By substitution, a row at a time."""
    if transpose_a == left_side:
        a, lower = jnp.swapaxes(a, -1, -2), not lower
    b, n = b if left_side else jnp.swapaxes(b, -1, -2), _small(a)
    rows: dict[int, Array] = {}
    for i in range(n) if lower else reversed(range(n)):
        rest = b[..., i, :] - sum(a[..., i, j, None] * row for j, row in rows.items())
        rows[i] = rest if unit_diagonal else rest / a[..., i, i, None]
    return jnp.stack([rows[i] for i in range(n)], -2 if left_side else -1)


def _cholesky(a: Array) -> Array:
    """As in LAPACK's wrapper, a matrix that is not positive definite gives NaN throughout."""
    n = _small(a)
    root = triangular.cholesky({(i, j): a[..., i, j] for i in range(n) for j in range(i + 1)}, n)
    is_sound = functools.reduce(jnp.logical_and, (root[i, i] > 0 for i in range(n)))
    root = {key: jnp.where(is_sound, x, jnp.nan) for key, x in root.items()}
    zero = jnp.zeros_like(a[..., 0, 0])
    rows = [jnp.stack([root.get((i, j), zero) for j in range(n)], -1) for i in range(n)]
    return jnp.stack(rows, -2)


def _small(matrix: Array) -> int:
    if (n := matrix.shape[-1]) > _MOST_ROWS:
        raise NotImplementedError(f"a matrix of {n} rows is too large to write out")
    return n


def _packed(halves: Array) -> Array:
    assert halves.shape[-1] == 2
    return halves[..., 0].astype(jnp.uint64) | (halves[..., 1].astype(jnp.uint64) << 32)


def _halves(key: Array) -> Array:
    return jnp.stack([key, key >> 32], -1).astype(jnp.uint32)


def _for_each(function: Callable[..., Array], *operands: Array) -> Array:
    arrays = jnp.broadcast_arrays(*operands)
    return functools.reduce(lambda f, _: jax.vmap(f), arrays[0].shape, function)(*arrays)


RULES: dict[str, Callable[..., Any]] = {
    "split": _split,
    "unstack": lambda x, axis: [lax.index_in_dim(x, i, axis, False) for i in range(x.shape[axis])],
    "tile": lambda x, reps: functools.reduce(
        lambda x, axis: jnp.concatenate([x] * reps[axis], axis), range(len(reps)), x
    ),
    "cumsum": functools.partial(_running, lax.add),
    "cumprod": functools.partial(_running, lax.mul),
    "cummax": functools.partial(_running, lax.max),
    "cummin": functools.partial(_running, lax.min),
    "argmax": functools.partial(_place_of, jnp.max),
    "argmin": functools.partial(_place_of, jnp.min),
    "sort": _sorted,
    "lt_to": lambda a, b: _is_below(a, b) | ((a == b) & jnp.signbit(a) & ~jnp.signbit(b)),
    "le_to": lambda a, b: ~RULES["lt_to"](b, a),
    "iota_2x32_shape": _counted,
    "call_hi_primitive": lambda *x, _prim: _prim.expand(*jax.tree.unflatten(_prim.in_tree, x)),
    "polynomial": lambda x, *rising, **_: functools.reduce(
        lambda total, a: total * x + a, rising[::-1], jnp.zeros_like(x)
    ),
    "fmuladd": lambda a, b, c: a * b + c,
    "triangular_solve": _triangular_solve,
    "cholesky": _cholesky,
    "digamma": _digamma,
    "erf_inv": _inverse_erf,
    "threefry2x32": _threefry,
    "random_wrap": lambda x, impl: _packed(x),
    "random_unwrap": lambda key, impl: _halves(key),
    "random_seed": lambda seed, impl: _for_each(lambda seed: _packed(impl.seed(seed)), seed),
    "random_fold_in": lambda key, data, impl: _for_each(
        lambda key, data: _packed(impl.fold_in(_halves(key), data)), key, data
    ),
    "random_split": lambda key, shape, impl: _for_each(
        lambda key: _packed(impl.split(_halves(key), shape)), key
    ),
    "random_bits": lambda key, bit_width, shape, impl: _for_each(
        lambda key: impl.random_bits(_halves(key), bit_width, shape), key
    ),
}
