"""Replace equations of a finished program, at any depth."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import mlir

# An equation → a function of its operands that gives its results, or None to leave it as it is.
Rule = Callable[[JaxprEqn], Callable[..., Any] | None]

_replaced = Primitive("replaced")
_replaced.multiple_results = True
_replaced.def_abstract_eval(lambda *_, function, results, original: results)


def _results(*operands: Any, function: Callable[..., Any], **_: Any) -> Any:
    results = function(*operands)
    return results if isinstance(results, list | tuple) else [results]


mlir.register_lowering(_replaced, mlir.lower_fun(_results))


def rewritten(program: ClosedJaxpr, rules: Sequence[Rule]) -> ClosedJaxpr:
    """Apply the first rule that fits each equation. The result can be compiled, and no more."""
    done: dict[int, Any] = {}  # a shared inner program stays shared, and is lowered once

    def inner(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(inner, value))
        if isinstance(value, ClosedJaxpr | Jaxpr) and id(value) not in done:
            # Later versions of JAX have one class for both.
            done[id(value)] = (
                value.replace(eqns=list(map(replaced, value.eqns)))
                if isinstance(value, Jaxpr)
                else ClosedJaxpr(inner(value.jaxpr), value.consts)
            )
        return done.get(id(value), value)

    def replaced(equation: JaxprEqn) -> JaxprEqn:
        for rule in rules:
            if function := rule(equation):
                results = tuple(v.aval for v in equation.outvars)
                original = equation.primitive.name
                params = {"function": function, "results": results, "original": original}
                return equation.replace(primitive=_replaced, params=params)
        return equation.replace(params={k: inner(v) for k, v in equation.params.items()})

    return inner(program)
