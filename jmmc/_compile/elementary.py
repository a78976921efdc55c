"""Elementary functions in plain arithmetic, which XLA vectorises, and a rule to use them.

In double precision XLA's own call the C library for one number at a time, so that a log-normal
likelihood spends longer on logarithms than on its solve. These agree with the library's to a few
units in the last place. Each ends in a division, as XLA repeats cheaper work for every reader.
"""

import functools
import math
from collections.abc import Callable
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

# In parts whose leading ones are short, so that their multiples are exact.
_LOG_2 = 0.693145751953125, 1.4286068203094173e-06
_PI = 3.1415927410125732, -8.742277657347586e-08, -3.4302489988857658e-15
_ATANH = [2 / (2 * n + 1) for n in range(10)]
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)]
_PADE = [math.comb(6, n) / math.perm(12, n) for n in range(7)]


def _series(coefficients: list[Any], z: Array) -> Any:
    """By Estrin's scheme, whose halves need not wait for each other as Horner's terms do."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = zip_longest(coefficients[::2], coefficients[1::2])
    return _series([a if b is None else a + b * z for a, b in pairs], z * z)


def _bits(x: float) -> np.uint64:
    return np.float64(x).view(np.uint64)


def _less(x: Array, k: Array, parts: tuple[float, ...]) -> Array:
    return functools.reduce(lambda rest, part: rest - k * part, parts, x)


def log(x: Array) -> Array:
    """Write x as 2ᵏ m with m near 1; then log m = 2 atanh((m − 1) / (m + 1)).

    The large terms are added last and without error, so that the result is nearly always the
    correctly rounded one. A model may compare it with a round number.
    """
    bits = lax.bitcast_convert_type(lax.abs(x), jnp.uint64) + (_bits(1.0) - _bits(0.5**0.5))
    # Most processors cannot convert a vector of long integers, so read k as the end of 2⁵² + k.
    k = lax.bitcast_convert_type((bits >> 52) | _bits(2.0**52), jnp.float64) - (2.0**52 + 1023)
    m = lax.bitcast_convert_type((bits & (2**52 - 1)) + _bits(0.5**0.5), jnp.float64)
    f, whole = m - 1, k * _LOG_2[0]
    s, half_square, large = f / (m + 1), f * f / 2, whole + f
    rest = s * (half_square + s * s * _series(_ATANH[1:], s * s)) - half_square
    value = large + (((whole - large) + f) + (k * _LOG_2[1] + rest))
    is_usual = (x > 0) & (x < jnp.inf)
    return value / jnp.where((x < 0) | jnp.isnan(x), jnp.nan, is_usual.astype(x.dtype))


def log1p(x: Array) -> Array:
    """The second term restores what rounding 1 + x lost."""
    u = jnp.maximum(1 + x, -1)  # or (1 + x) − 1 would be simplified to x
    return log(u) + jnp.where((u > 0) & (u < 4), (x - (u - 1)) / u, 0)


def exp(x: Array) -> Array:
    """2ᵏ times a Padé approximant, with the power in two halves that cannot overflow."""
    x = lax.clamp(-750.0, x, 750.0)
    k = lax.floor(x * (1 / math.log(2)) + 0.5)
    r = _less(x, k, _LOG_2)
    even, odd = _series(_PADE[::2], r * r), r * _series(_PADE[1::2], r * r)
    whole = k.astype(jnp.int32).astype(jnp.int64)
    up, down = (
        lax.bitcast_convert_type((n + 1023) << 52, jnp.float64)
        for n in (whole >> 1, (whole >> 1) - whole)
    )
    return (even + odd) * up / ((even - odd) * down)


def expm1(x: Array) -> Array:
    even, odd = _series(_PADE[::2], x * x), x * _series(_PADE[1::2], x * x)
    return jnp.where(lax.abs(x) < math.log(2) / 2, 2 * odd / (even - odd), lax.exp(x) - 1)


def tanh(x: Array) -> Array:
    growth = lax.expm1(2 * lax.clamp(-20.0, x, 20.0))
    return growth / (growth + 2)


@jax.custom_jvp
def power(x: Array, y: Array) -> Array:
    """Its relative error grows with its logarithm, and 10² is not 100. It suits a state's power."""
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1, jnp.exp(y * jnp.log(jnp.abs(x))))
    is_whole = y == jnp.floor(y)
    is_odd = is_whole & (y / 2 != jnp.floor(y / 2))
    sign = jnp.where(is_odd & jnp.signbit(x), -1.0, 1.0)
    return size / jnp.where((x < 0) & (x > -jnp.inf) & ~is_whole, jnp.nan, sign)


power.defjvps(
    lambda dx, _, x, y: dx * jnp.where(y == 0, 0, y * power(x, y - 1)),
    lambda dy, value, x, y: dy * value * jnp.log(jnp.where(x == 0, 1, x)),
)


def _wave(lead: float, x: Array) -> Array:
    """sin(x + `lead` · π). Past 10⁹ the error is as large as that of rounding x itself."""
    k = lax.floor(x / math.pi + (lead + 0.5))
    r = lax.clamp(-2.0, _less(x, k - lead, _PI), 2.0)
    return lax.clamp(-1.0, r * _series(_SINE, r * r), 1.0) / (1 - 2 * (k - 2 * lax.floor(k / 2)))


FUNCTIONS: dict[str, Callable[..., Array]] = {"log": log, "log1p": log1p, "exp": exp}
FUNCTIONS |= {"sin": functools.partial(_wave, 0.0), "cos": functools.partial(_wave, 0.5)}


def in_vector_arithmetic(equation: JaxprEqn) -> Callable[..., Array] | None:
    """The rule for `rewritten` that uses these functions. XLA folds those of a constant."""
    if equation.primitive.name not in FUNCTIONS or isinstance(equation.invars[0], Literal):
        return None
    is_double = getattr(equation.invars[0].aval, "dtype", None) == jnp.float64
    return FUNCTIONS[equation.primitive.name] if is_double else None
