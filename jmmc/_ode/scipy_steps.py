"""Cross an interval by SciPy's LSODA, in a program that is evaluated and never compiled."""

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive

from jmmc._compile.tracing import with_closure
from jmmc._ode.solvers import Field
from jmmc._ode.system import Parts

crossing = Primitive("scipy_crossing")
crossing.multiple_results = True
crossing.def_abstract_eval(lambda *operands, slope: slope.out_avals)


def crossed(f: Field, y: Parts, span: Array, longest: Array) -> Parts:
    """Where y′ = f(t, y) leads from t = 0 to `span`, in steps of at most `longest`."""
    slope, closure = with_closure(f, jnp.zeros_like(span), y)
    return tuple(crossing.bind(span, longest, *closure, *y, slope=slope))
