"""The elementwise primitives as LLVM's instructions, with XLA's results at the edges."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmmc._compile import elementary
from jmmc._compile.llvm.code import Code, Number, literal, scalar_type
from jmmc._compile.llvm.flat import BOOL, Value, flattened
from jmmc._compile.tracing import trace

_DOUBLE = np.dtype(np.float64)
_PLAIN = {"add": "add", "add_any": "add", "sub": "sub", "mul": "mul"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_INTRINSICS = {"floor", "ceil", "sqrt"}
# These have routines in vector arithmetic, and the next are the C library's, lane by lane.
_ROUTINES = elementary.FUNCTIONS | {"expm1": elementary.expm1, "tanh": elementary.tanh}
_LIBRARY = {"acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "cosh", "erf"}
_LIBRARY |= {"erfc", "exp2", "lgamma", "pow", "sinh", "tan"}


def applied(code: Code, name: str, x: list[Number], dtype: np.dtype, params: Any = None) -> Number:
    """`dtype` is the result's."""
    kind = x[0].dtype.kind
    if name in _PLAIN:
        return code.binary(f"f{_PLAIN[name]} contract" if kind == "f" else _PLAIN[name], *x)
    if name in ("and", "or", "xor"):
        return code.binary(name, *x)
    if name in _COMPARISONS:
        if kind == "f":
            return code.binary("fcmp une" if name == "ne" else f"fcmp o{name}", x[0], x[1], BOOL)
        sign = "" if name in ("eq", "ne") else "s" if kind == "i" else "u"
        return code.binary(f"icmp {sign}{name}", x[0], x[1], BOOL)
    if name in _SHIFTS:
        return _shifted(code, _SHIFTS[name], *x)
    if name in _INTRINSICS:
        return _intrinsic(code, name, x[0])
    if name in _ROUTINES or name in _LIBRARY:
        x = [converted(code, each, _DOUBLE) for each in x]
        return converted(code, (_routine if name in _ROUTINES else _library)(code, name, *x), dtype)
    return _OTHERS[name](code, *x, dtype=dtype, **(params or {}))


def work_of(name: str) -> int:
    return 12 if name in _ROUTINES or name in _LIBRARY else 1


def converted(code: Code, x: Number, dtype: np.dtype, **_: Any) -> Number:
    old, new = x.dtype, dtype
    if scalar_type(old) == scalar_type(new):
        return x._replace(dtype=new)
    if x.is_literal and not x.is_varying and old.kind in "iu":
        # LLVM would not see this constant from another block, and would truly divide by it.
        return literal(np.array(int(x.text)).astype(old).astype(new), new)
    if new == BOOL:
        return applied(code, "ne", [x, literal(0, old)], BOOL)
    if old.kind == new.kind == "f":
        return code.cast("fpext" if new == _DOUBLE else "fptrunc", x, new)
    if new.kind == "f":
        if old == BOOL:
            return code.select(x, literal(1, new), literal(0, new))
        return code.cast("sitofp" if old.kind == "i" else "uitofp", x, new)
    if old.kind != "f":
        is_wider = old == BOOL or new.itemsize > old.itemsize
        return code.cast(("sext" if old.kind == "i" else "zext") if is_wider else "trunc", x, new)
    limits, whole = np.iinfo(new), code.cast("fptosi" if new.kind == "i" else "fptoui", x, new)
    for test, edge, value in (("oge", limits.max, limits.max), ("ole", limits.min, limits.min)):
        is_beyond = code.binary(f"fcmp {test}", x, literal(edge, old), BOOL)
        whole = code.select(is_beyond, literal(value, new), whole)
    return code.select(code.binary("fcmp uno", x, x, BOOL), literal(0, new), whole)


def _intrinsic(code: Code, name: str, x: Number, *more: Number) -> Number:
    kind, suffix = code.type(x.dtype, x.is_varying), f"v{code.width}" * x.is_varying
    name = f"llvm.{name}.{suffix}f{8 * x.dtype.itemsize}"
    text = code.call(name, kind, [(kind, each.text) for each in (x, *more)])
    return Number(text, x.dtype, x.is_varying)


def _library(code: Code, name: str, *x: Number) -> Number:
    def lane(i: int) -> str:
        return code.call(name, "double", [("double", code.lane(each, i).text) for each in x])

    if not any(each.is_varying for each in x):
        return Number(lane(0), _DOUBLE)
    return code.joined([lane(i) for i in range(code.width)], _DOUBLE)


def _routine(code: Code, name: str, x: Number) -> Number:
    code.declarations |= _definition(name, code.width)
    vector = code.typed(code.spread(x))
    y = Number(code.emit(f"call {code.type(_DOUBLE, True)} @own.{name}({vector})"), _DOUBLE, True)
    return y if x.is_varying else code.lane(y, 0)


@functools.cache
def _definition(name: str, width: int) -> dict[str, str]:
    """Of a routine, with all that it calls."""
    with jax.enable_x64(True):
        flat = flattened(trace(_ROUTINES[name], np.float64(0)), 1)
    code = Code(width)
    found = {flat.own[0]: Number("%x", _DOUBLE, True)}
    for value in flat.once + flat.each:
        assert isinstance(value, Value)
        x = [found[each] for each in value.inputs]
        found[value] = (
            literal(value.params, value.dtype)
            if value.name == "constant"
            else applied(code, value.name, x, value.dtype, value.params)
        )
    vector, result = code.type(_DOUBLE, True), code.typed(found[flat.results[0]])
    head = f"define internal {vector} @own.{name}({vector} %x) #0 memory(none) willreturn {{"
    return code.declarations | {f"own.{name}": "\n".join([head, *code.lines, f"ret {result}", "}"])}


def _shifted(code: Code, instruction: str, x: Number, by: Number) -> Number:
    last = literal(8 * x.dtype.itemsize - 1, by.dtype)
    is_far = code.binary("icmp ugt", by, last, BOOL)
    moved = code.binary(instruction, x, code.select(is_far, last, by))
    return moved if instruction == "ashr" else code.select(is_far, literal(0, x.dtype), moved)


def _extreme(test: str, code: Code, a: Number, b: Number, **_: Any) -> Number:
    """NaN if either is, and −0 counts as less than +0."""
    if a.dtype.kind != "f":
        return code.select(applied(code, test, [a, b], BOOL), a, b)
    a, b = (code.spread(x, a.is_varying or b.is_varying) for x in (a, b))
    return _intrinsic(code, "maximum" if test == "gt" else "minimum", a, b)


def _divided(name: str, code: Code, a: Number, b: Number, dtype: np.dtype) -> Number:
    if dtype.kind == "f":
        return code.binary(f"f{name}", a, b)
    # The processor would trap on a division by 0, and on the lowest number's by −1.
    is_zero, is_minus = (code.binary("icmp eq", b, Number(i, dtype), BOOL) for i in ("0", "-1"))
    is_minus = is_minus if dtype.kind == "i" else literal(False, BOOL)
    safe = code.select(code.binary("or", is_zero, is_minus), literal(1, dtype), b)
    found = code.binary(("s" if dtype.kind == "i" else "u") + name, a, safe)
    if name == "rem":
        return code.select(is_zero, a, found)
    return code.select(
        is_zero, Number("-1", dtype), code.select(is_minus, _negated(code, a), found)
    )


def _negated(code: Code, x: Number, **_: Any) -> Number:
    if x.dtype.kind == "f":
        return x._replace(text=code.emit(f"fneg {code.typed(x)}"))
    return code.binary("sub", literal(0, x.dtype), x)


def _absolute(code: Code, x: Number, **_: Any) -> Number:
    is_real = x.dtype.kind == "f"
    return _intrinsic(code, "fabs", x) if is_real else _extreme("gt", code, x, _negated(code, x))


def _sign(code: Code, x: Number, dtype: np.dtype) -> Number:
    above, below = (applied(code, test, [x, literal(0, dtype)], BOOL) for test in ("gt", "lt"))
    return code.select(above, literal(1, dtype), code.select(below, literal(-1, dtype), x))


def _power(code: Code, x: Number, dtype: np.dtype, y: int) -> Number:
    if y < 0:
        return _divided("div", code, literal(1, dtype), _power(code, x, dtype, -y), dtype)
    if y < 2:
        return x if y else literal(1, dtype)
    half = _power(code, x, dtype, y // 2)
    even = applied(code, "mul", [half, half], dtype)
    return applied(code, "mul", [even, x], dtype) if y % 2 else even


def _selected(code: Code, which: Number, *cases: Number, **_: Any) -> Number:
    if which.dtype == BOOL:
        return code.select(which, cases[-1], cases[0])
    found = cases[0]
    for i, case in enumerate(cases[1:], 1):
        found = code.select(
            applied(code, "ge", [which, literal(i, which.dtype)], BOOL), case, found
        )
    return found


def _logistic(code: Code, x: Number, dtype: np.dtype) -> Number:
    one, falling = literal(1, dtype), applied(code, "exp", [_negated(code, x)], dtype)
    return code.binary("fdiv", one, code.binary("fadd", one, falling))


def _next_after(code: Code, *x: Number, dtype: np.dtype) -> Number:
    if dtype != _DOUBLE:
        raise KeyError("nextafter")
    return _library(code, "nextafter", *x)


_OTHERS: dict[str, Callable[..., Number]] = {
    "convert_element_type": converted,
    "bitcast_convert_type": lambda code, x, dtype, **_: code.cast("bitcast", x, dtype),
    "max": functools.partial(_extreme, "gt"),
    "min": functools.partial(_extreme, "lt"),
    "clamp": lambda code, low, x, high, **_: _extreme(
        "lt", code, _extreme("gt", code, x, low), high
    ),
    "div": functools.partial(_divided, "div"),
    "rem": functools.partial(_divided, "rem"),
    "neg": _negated,
    "abs": _absolute,
    "sign": _sign,
    "not": lambda code, x, dtype: code.binary("xor", x, Number("-1", dtype)),
    "integer_pow": _power,
    "square": functools.partial(_power, y=2),
    "rsqrt": lambda code, x, dtype: _power(code, _intrinsic(code, "sqrt", x), dtype, -1),
    "round": lambda code, x, dtype, rounding_method: _intrinsic(
        code, "roundeven" if rounding_method else "round", x
    ),
    "is_finite": lambda code, x, dtype: applied(
        code, "lt", [_absolute(code, x), literal(math.inf, x.dtype)], BOOL
    ),
    "select_n": _selected,
    "logistic": _logistic,
    "nextafter": _next_after,
}
NAMES = {*_PLAIN, "and", "or", "xor", *_COMPARISONS, *_SHIFTS, *_INTRINSICS, *_ROUTINES, *_LIBRARY}
NAMES |= set(_OTHERS)
