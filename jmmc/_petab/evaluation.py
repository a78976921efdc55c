"""SymPy expressions as JAX values, by a walk over their trees."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import sympy as sp
from jax import lax
from jax.core import Tracer

from jmmc._petab.mathml import Past, refuse

_NAMES = {  # of NumPy's functions, which take one or two values
    **{getattr(sp, f + h): f + h for f in ("sin", "cos", "tan") for h in ("", "h")},
    **{getattr(sp, f"a{f}{h}"): f"arc{f}{h}" for f in ("sin", "cos", "tan") for h in ("", "h")},
    sp.exp: "exp",
    sp.log: "log",
    sp.Abs: "abs",
    sp.sign: "sign",
    sp.floor: "floor",
    sp.ceiling: "ceil",
    sp.Pow: "power",
    sp.Min: "minimum",
    sp.Max: "maximum",
    sp.Eq: "equal",
    sp.Ne: "not_equal",
    sp.Lt: "less",
    sp.Le: "less_equal",
    sp.Gt: "greater",
    sp.Ge: "greater_equal",
    sp.And: "logical_and",
    sp.Or: "logical_or",
    sp.Xor: "logical_xor",
    sp.Not: "logical_not",
}
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}


def _arithmetic(usual: Callable[..., Any], primitive: Callable[..., Any], a: Any, b: Any) -> Any:
    """A network has thousands of these, and a primitive is quicker to trace than an operator."""
    are_alike = isinstance(a, Tracer) and isinstance(b, Tracer) and a.aval == b.aval
    return primitive(a, b) if are_alike and a.dtype.kind == "f" else usual(a, b)


_plus = functools.partial(_arithmetic, operator.add, lax.add)
_minus = functools.partial(_arithmetic, operator.sub, lax.sub)
_times = functools.partial(_arithmetic, operator.mul, lax.mul)


class Values:
    """Evaluates each part of a formula once. Parts that are plain numbers stay plain."""

    def __init__(
        self,
        given: Mapping[Any, Any],
        defined: Mapping[Any, Any],
        others: Callable[[Any], Any],
        earlier: Callable[[Any], "Values"],
    ) -> None:
        """A symbol has a value in `given`, or else a formula in `defined`, or else `others`'.

        `earlier` gives the values as they were one delay before.
        """
        self._known, self._defined, self._others = dict(given), defined, others
        self._earlier = earlier

    def __call__(self, x: Any) -> Any:
        if x not in self._known:
            with np.errstate(all="ignore"):
                self._known[x] = self._computed(x)
        return self._known[x]

    def _computed(self, x: Any) -> Any:
        if x.is_Symbol:
            return self(self._defined[x]) if x in self._defined else self._others(x)
        if x in (sp.true, sp.false):
            return np.bool_(bool(x))
        if x.is_Atom:
            return np.float64(x if x.is_extended_real else np.nan)
        if isinstance(x, Past):
            return self._earlier(x.args[1])(x.args[0])
        if x.is_Add:
            return functools.reduce(self._added, x.args[1:], self(x.args[0]))
        if x.is_Mul:
            return self._product(x)
        if x.is_Pow and x.exp.is_Number and float(x.exp).is_integer():
            return self(x.base) ** int(x.exp)
        if x.is_Piecewise:
            return functools.reduce(self._branch, reversed(x.args), np.nan)
        if isinstance(x, sp.ITE | sp.Implies):
            return self(x.to_nnf(simplify=False))
        name, operands = type(x).__name__, list(map(self, x.args))
        xp: Any = jnp if any(isinstance(each, jax.Array) for each in operands) else np
        if type(x) in _NAMES:
            function = getattr(xp, _NAMES[type(x)])
            return functools.reduce(function, operands) if operands[1:] else function(*operands)
        if name in _RECIPROCALS:
            return 1 / getattr(xp, _RECIPROCALS[name])(*operands)
        if name[1:] in _RECIPROCALS:
            return getattr(xp, f"arc{_RECIPROCALS[name[1:]]}")(1 / operands[0])
        if name == "gamma":
            return (scipy if xp is np else jax.scipy).special.gamma(*operands)
        refuse(f"the function {name}")

    def _added(self, total: Any, term: Any) -> Any:
        factor, rest = term.as_coeff_Mul()
        return _minus(total, self(rest)) if factor == -1 else _plus(total, self(term))

    def _product(self, x: Any) -> Any:
        factor, rest = x.as_coeff_Mul()
        if factor != 1:  # the rest may be a rate that other species share
            return _times(self(factor), self(rest))
        above, below = [], []
        for each in x.args:
            if each.is_Pow and each.exp.is_Number and each.exp < 0:
                below.append(self(each.base**-each.exp))
            else:
                above.append(self(each))
        numbers = np.prod([v for v in above if not isinstance(v, jax.Array)]) / np.prod(
            [v for v in below if not isinstance(v, jax.Array)]
        )
        above, below = ([v for v in each if isinstance(v, jax.Array)] for each in (above, below))
        found = functools.reduce(_times, [numbers] * int(numbers != 1 or not above) + above)
        return found / functools.reduce(_times, below) if below else found

    def _branch(self, otherwise: Any, piece: Any) -> Any:
        test = self(piece.cond)
        if isinstance(test, jax.Array):
            return jnp.where(test, self(piece.expr), otherwise)
        return self(piece.expr) if test else otherwise
