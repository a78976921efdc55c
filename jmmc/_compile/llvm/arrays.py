"""The primitives that move entries about, or sum them. Each takes views and gives one."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jmmc._compile.llvm.arithmetic import applied, converted, work_of
from jmmc._compile.llvm.code import Index, Number, Place, literal, number
from jmmc._compile.llvm.flat import BOOL, Shape, Unsupported, Value
from jmmc._compile.llvm.views import Memory, View, computed, filled

# Lanes of a matrix product that are summed at once: so many that none waits for its last addition,
# and so few that they stay in registers.
_AT_ONCE = 48


def elementwise(memory: Memory, value: Value, *x: View) -> View:
    code, size = memory.code, math.prod(value.shape)
    if value.name == "bitcast_convert_type" and x[0].dtype.itemsize != value.dtype.itemsize:
        raise Unsupported(value.name)
    x = tuple(memory.cheap(view) if view.size < size else view for view in x)

    def at(index: Index) -> Number:
        own = [
            view.at(tuple(0 if n == 1 else i for i, n in zip(index, view.shape, strict=False)))
            for view in x
        ]
        return applied(code, value.name, own, value.dtype, value.params)

    return computed(value, at, work_of(value.name), *x)


def _iota(memory: Memory, value: Value) -> View:
    def at(index: Index) -> Number:
        i = index[value.params["dimension"]]
        return (
            literal(i, value.dtype)
            if isinstance(i, int)
            else converted(memory.code, i, value.dtype)
        )

    return computed(value, at, 0)


def _empty(memory: Memory, value: Value) -> View:
    return filled(value.shape, literal(0, value.dtype))._replace(is_empty=True)


def _broadcast(memory: Memory, value: Value, x: View) -> View:
    if x.is_empty:
        return _empty(memory, value)
    if x.size == math.prod(value.shape):
        return _reshape(memory, value, x)
    axes = list(zip(value.params["broadcast_dimensions"], x.shape, strict=True))
    return memory.cheap(x).mapped(value.shape, lambda i: [0 if n == 1 else i[k] for k, n in axes])


def _reshape(memory: Memory, value: Value, x: View) -> View:
    if value.name == "reshape" and (order := value.params["dimensions"]):
        x = _permuted(x, order)
    old, new = ([k for k, n in enumerate(s) if n > 1] for s in (x.shape, value.shape))
    if [x.shape[k] for k in old] == [value.shape[k] for k in new]:
        sources = dict(zip(old, new, strict=True))
        axes = range(len(x.shape))
        view = x.mapped(value.shape, lambda i: [i[sources[k]] if k in sources else 0 for k in axes])
        return view._replace(is_aligned=x.is_aligned, buffer=x.buffer)
    buffer = x.buffer or memory.stored(x).buffer
    assert buffer
    return memory.view(buffer, value.shape)._replace(bounds=x.bounds)


def _permuted(x: View, order: Any) -> View:
    back = np.argsort(order).tolist()
    return x.mapped(tuple(x.shape[k] for k in order), lambda index: [index[k] for k in back])


def _strided(memory: Memory, starts: Any, strides: Any) -> Callable[[Index], Index]:
    code = memory.code
    return lambda index: tuple(
        code.plus(code.times(i, int(stride)), int(start))
        for i, start, stride in zip(index, starts, strides, strict=True)
    )


def _slice(memory: Memory, value: Value, x: View) -> View:
    strides = value.params["strides"] or [1] * len(x.shape)
    return x.mapped(value.shape, _strided(memory, value.params["start_indices"], strides))


def _reverse(memory: Memory, value: Value, x: View) -> View:
    turns = np.isin(np.arange(len(x.shape)), value.params["dimensions"])
    return x.mapped(x.shape, _strided(memory, turns * (np.array(x.shape) - 1), 1 - 2 * turns))


def _concatenate(memory: Memory, value: Value, *parts: View) -> View:
    code, buffer, start = memory.code, memory.allocated(value), 0
    axis = value.params["dimension" if value.name == "concatenate" else "axis"]
    for part in parts:
        if value.name == "stack":
            shape = (*part.shape[:axis], 1, *part.shape[axis:])
            part = part.mapped(shape, lambda index: index[:axis] + index[axis + 1 :])
        moved = _strided(memory, start * np.eye(len(part.shape))[axis], [1] * len(part.shape))
        memory.write(part, buffer, lambda index, moved=moved: code.flat(moved(index), value.shape))  # type: ignore[misc]
        start += part.shape[axis]
    return memory.view(buffer, value.shape)


def _pad(memory: Memory, value: Value, x: View, padding: View) -> View:
    low, high, between = np.reshape(value.params["padding_config"], (-1, 3)).T
    # Negative padding cuts entries off.
    first, last = (-(np.minimum(edge, 0) // (between + 1)) for edge in (low, high))
    shape = tuple(np.maximum(x.shape - first - last, 0).tolist())
    x, low = x.mapped(shape, _strided(memory, first, [1] * len(shape))), low + first * (between + 1)
    whole, moved = (
        memory.stored(filled(value.shape, padding.only), value),
        _strided(memory, low, between + 1),
    )
    assert whole.buffer
    memory.write(x, whole.buffer, lambda index: memory.code.flat(moved(index), value.shape))
    return whole


def _reduce(name: str, memory: Memory, value: Value, x: View) -> View:
    code, axes, dtype = memory.code, list(value.params["axes"]), value.dtype
    x = _permuted(x, [k for k in range(len(x.shape)) if k not in axes] + axes)
    lowest, highest = (-math.inf, math.inf) if dtype.kind == "f" else (0, 1)
    if dtype.kind in "iu":
        lowest, highest = np.iinfo(dtype).min, np.iinfo(dtype).max
    neutral = {"mul": 1, "max": lowest, "min": highest, "and": highest if dtype.kind != "i" else -1}
    first = code.spread(literal(neutral.get(name, 0), dtype), value.is_varying)

    def at(index: Index) -> Number:
        def step(inner: Index, total: list[Number]) -> list[Number]:
            return [applied(code, name, [total[0], x.at(index + inner)], dtype)]

        return code.fold(x.shape[len(index) :], x.work + 1, step, [first])[0]

    work = (x.work + 3) * x.size // math.prod(value.shape)
    return computed(value, at, work, x)._replace(is_aligned=not x.reads)


def _product(memory: Memory, value: Value, a: View, b: View) -> View:
    code, (summed, batched) = memory.code, value.params["dimension_numbers"]

    def ordered(x: View, side: int) -> View:
        free = [k for k in range(len(x.shape)) if k not in (*summed[side], *batched[side])]
        return _permuted(memory.cheap(x), [*batched[side], *free, *summed[side]])

    a, b, buffer = ordered(a, 0), ordered(b, 1), memory.allocated(value)
    shared, last = len(batched[0]), len(a.shape) - len(summed[0])
    shape: Shape = value.shape or (1,)
    blocks = -(-shape[-1] // max(_AT_ONCE // code.width, 2))
    each = -(-shape[-1] // blocks)

    def block(index: Index) -> None:
        # The last block may do some entries again.
        start = clamped(memory, number(code.times(index[-1], each)), shape[-1] - each)[0]
        places = [(*index[:-1], code.plus(start, i))[: len(value.shape)] for i in range(each)]

        def step(inner: Index, totals: list[Number]) -> list[Number]:
            def added(place: Index, total: Number) -> Number:
                pair = a.at(place[:last] + inner), b.at(place[:shared] + place[last:] + inner)
                term = applied(
                    code, "mul", [converted(code, x, total.dtype) for x in pair], total.dtype
                )
                return applied(code, "add", [total, term], total.dtype)

            return list(map(added, places, totals))

        zeros = [code.spread(literal(0, value.dtype), value.is_varying)] * each
        for place, total in zip(
            places, code.fold(a.shape[last:], 3 * each, step, zeros), strict=True
        ):
            code.store(buffer, code.flat(place, value.shape), total)

    if value.dtype == BOOL:
        raise Unsupported("a product of truth values")
    code.each((*shape[:-1], blocks), 10**6, block)
    return memory.view(buffer, value.shape)


def clamped(memory: Memory, x: Number, most: int, is_within: bool = False) -> tuple[Place, Number]:
    """An index that is safe to use, and whether it was."""
    code, index = memory.code, number(0).dtype
    if x.is_literal and not x.is_varying:
        return min(max(int(x.text), 0), most), literal(0 <= int(x.text) <= most, BOOL)
    x = converted(code, x, index)
    if is_within:
        return x, literal(True, BOOL)
    safe = applied(code, "clamp", [number(0), x, number(most)], index)
    return safe, applied(code, "eq", [safe, x], BOOL)


def _starts(memory: Memory, whole: Shape, part: Shape, starts: Any) -> Callable[[Index], Index]:
    each = zip(starts, whole, part, strict=True)
    first = [clamped(memory, start.only, n - m)[0] if n > m else 0 for start, n, m in each]
    return lambda index: tuple(map(memory.code.plus, first, index))


def _dynamic_slice(memory: Memory, value: Value, x: View, *starts: View) -> View:
    return x.mapped(value.shape, _starts(memory, x.shape, value.shape, starts))


def _update_slice(memory: Memory, value: Value, x: View, part: View, *starts: View) -> View:
    assert x.buffer
    moved = _starts(memory, x.shape, part.shape, starts)
    memory.write(part, x.buffer, lambda index: memory.code.flat(moved(index), x.shape))
    return x


def _put_row(memory: Memory, value: Value, x: View, row: View, i: View) -> View:
    assert x.buffer
    memory.write(row, x.buffer, lambda index: memory.code.flat((i.only, *index), x.shape))
    return x


def _window(
    memory: Memory, numbers: Any, shape: Shape, sizes: Any, indices: View
) -> Callable[[Index], tuple[Index, Number]]:
    """From an index of a gather's result to that of its operand, and whether it was in bounds."""
    code, (offsets, collapsed, started, batched, indices_batched) = memory.code, numbers[:5]
    windowed = [k for k in range(len(shape)) if k not in (*collapsed, *batched)]

    def source(index: Index) -> tuple[Index, Number]:
        batch = tuple(i for k, i in enumerate(index) if k not in offsets)
        found: dict[int, Place] = dict.fromkeys(range(len(shape)), 0)
        found |= {k: batch[j] for k, j in zip(batched, indices_batched, strict=True)}
        found |= {k: index[j] for k, j in zip(windowed, offsets, strict=True)}
        is_inside = literal(True, BOOL)
        for j, k in enumerate(started):
            most = shape[k] - sizes[k]
            is_within = indices.bounds[0] >= 0 and indices.bounds[1] <= most
            start, is_safe = clamped(memory, indices.at((*batch, j)), most, is_within)
            found[k] = code.plus(found[k], start)
            is_inside = code.binary("and", is_inside, is_safe) if j else is_safe
        return tuple(found.values()), is_inside

    return source


def _gather(memory: Memory, value: Value, x: View, indices: View) -> View:
    params, x, indices = value.params, memory.cheap(x), memory.cheap(indices)
    source = _window(memory, params["dimension_numbers"], x.shape, params["slice_sizes"], indices)

    def at(index: Index) -> Number:
        place, is_inside = source(index)
        if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(place)
        return memory.code.select(is_inside, x.at(place), literal(params["fill_value"], x.dtype))

    return computed(value, at, 2, x, indices)._replace(is_aligned=False)


def _scatter(name: str, memory: Memory, value: Value, x: View, indices: View, new: View) -> View:
    code, numbers = memory.code, value.params["dimension_numbers"]
    if not name and value.params["update_jaxpr"] is not None:
        raise Unsupported("a scatter by any function")
    widths = (new.shape[k] for k in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if k in single else next(widths) for k in range(len(x.shape))]
    source = _window(memory, numbers, x.shape, sizes, indices)

    def act(index: Index) -> None:
        place, is_inside = source(index)
        old, entry = x.at(place), new.at(index)
        entry = applied(code, name, [old, entry], x.dtype) if name else entry
        if value.params["mode"] != lax.GatherScatterMode.CLIP:
            entry = code.select(is_inside, entry, old)
        assert x.buffer
        code.store(x.buffer, code.flat(place, x.shape), entry)

    code.each(new.shape, new.work + 6, act)
    return x


_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
RULES: dict[str, Callable[..., View]] = {
    "iota": _iota,
    "empty": _empty,
    "empty2": _empty,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda memory, value, x: _permuted(x, value.params["permutation"]),
    "slice": _slice,
    "rev": _reverse,
    "concatenate": _concatenate,
    "stack": _concatenate,
    "pad": _pad,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "row": lambda memory, value, x, i: x.mapped(value.shape, lambda index: (i.only, *index)),
    "entry": lambda memory, value, x: filled((), x.at((value.params["index"],))),
    "gather": _gather,
    **{f"reduce_{kind}": functools.partial(_reduce, name) for kind, name in _REDUCTIONS.items()},
}
# These change the buffer of their first operand.
IN_PLACE: dict[str, Callable[..., View]] = {
    "dynamic_update_slice": _update_slice,
    "put_row": _put_row,
    "scatter": functools.partial(_scatter, ""),
    **{f"scatter-{k}": functools.partial(_scatter, k) for k in ("add", "sub", "mul", "min", "max")},
}
