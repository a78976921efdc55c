"""SBML's formulas as SymPy expressions, built node by node, so that no text is ever run."""

import functools
from collections.abc import Mapping
from typing import Any, NoReturn

import libsbml
import sympy as sp

from jmmc._errors import InputError

TIME = sp.Symbol("the time", real=True)  # no id has a space


def symbol(name: str) -> Any:
    return sp.Symbol(name, real=True)


class Past(sp.Function):
    """SBML's `delay`: its first argument's value, as long ago as the second says."""

    is_real = True


RATE_OF = "the rate of "  # before a symbol's name, for SBML's `rateOf`


def refuse(what: str) -> NoReturn:
    raise InputError(
        f"jmmc does not support {what}. Restate the problem without that, or use another tool."
    )


def _number(x: Any) -> Any:
    is_truth = isinstance(x, sp.logic.boolalg.Boolean) and not x.is_Symbol
    return sp.Piecewise((1, x), (0, True)) if is_truth else x


def _truth(x: Any) -> Any:
    return x if _number(x) is not x else sp.Ne(x, 0)


def _chained(relation: Any) -> Any:
    return lambda *x: sp.And(*map(relation, x, x[1:]))


def _quotient(a: Any, b: Any) -> Any:
    return sp.sign(a / b) * sp.floor(abs(a / b))


_CIRCULAR = "sin", "cos", "tan", "sec", "csc", "cot"
_RELATIONS = {"EQ": sp.Eq, "NEQ": sp.Ne, "LT": sp.Lt, "LEQ": sp.Le, "GT": sp.Gt, "GEQ": sp.Ge}
_OF_NUMBERS = {
    "PLUS": sp.Add,
    "TIMES": sp.Mul,
    "MINUS": lambda a, b=None: -a if b is None else a - b,
    "DIVIDE": lambda a, b: a / b,
    "POWER": sp.Pow,
    "CONSTANT_E": lambda: sp.E,
    "CONSTANT_PI": lambda: sp.pi,
    "CONSTANT_TRUE": lambda: sp.true,
    "CONSTANT_FALSE": lambda: sp.false,
    "NAME_TIME": lambda: TIME,
    "FUNCTION_POWER": sp.Pow,
    "FUNCTION_ROOT": lambda *x: x[-1] ** (sp.S.One / (x[0] if x[1:] else 2)),
    "FUNCTION_LOG": lambda *x: sp.log(x[-1]) / sp.log(x[0] if x[1:] else 10),
    "FUNCTION_LN": sp.log,
    "FUNCTION_EXP": sp.exp,
    "FUNCTION_ABS": sp.Abs,
    "FUNCTION_FLOOR": sp.floor,
    "FUNCTION_CEILING": sp.ceiling,
    "FUNCTION_FACTORIAL": lambda x: sp.gamma(x + 1),
    "FUNCTION_MIN": sp.Min,
    "FUNCTION_MAX": sp.Max,
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
    **{f"FUNCTION_{f}{h}".upper(): getattr(sp, f + h) for f in _CIRCULAR for h in ("", "h")},
    **{
        f"FUNCTION_ARC{f}{h}".upper(): getattr(sp, f"a{f}{h}") for f in _CIRCULAR for h in ("", "h")
    },
    **{f"RELATIONAL_{name}": _chained(relation) for name, relation in _RELATIONS.items()},
}
_OF_TRUTHS = {"AND": sp.And, "OR": sp.Or, "XOR": sp.Xor, "NOT": sp.Not, "IMPLIES": sp.Implies}
_OPERATIONS = {getattr(libsbml, f"AST_{k}"): (f, _number) for k, f in _OF_NUMBERS.items()} | {
    getattr(libsbml, f"AST_LOGICAL_{k}"): (f, _truth) for k, f in _OF_TRUTHS.items()
}


def formula(model: Any, element: Any, local: Mapping[str, Any] | None = None) -> Any:
    """The number that an element's math stands for. `local` names hide the model's."""
    return _number(_expression(model, element, local or {}, element.getMath()))


def condition(model: Any, element: Any) -> Any:
    return _truth(_expression(model, element, {}, element.getMath()))


def _expression(model: Any, element: Any, local: Mapping[str, Any], node: Any) -> Any:
    place = f"the {element.getElementName()} on line {element.getLine()}"
    if node is None:
        raise InputError(f"There is no formula in {place}. Add one.")
    kind, convert = node.getType(), functools.partial(_expression, model, element)
    if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
        return constant(node.getValue())
    if kind == libsbml.AST_NAME:
        return local.get(node.getName(), symbol(node.getName()))
    x = [convert(local, node.getChild(i)) for i in range(node.getNumChildren())]
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        tests = [*map(_truth, x[1::2]), True]
        return sp.Piecewise(*zip([*map(_number, x[::2]), sp.nan], tests, strict=False))
    if kind == libsbml.AST_FUNCTION:
        function = model.getFunctionDefinition(node.getName())
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        return convert(dict(zip(names, x, strict=True)), function.getBody())
    if kind == libsbml.AST_FUNCTION_DELAY:
        return Past(*map(_number, x)) if x[0].free_symbols and x[1] != 0 else x[0]
    if kind == libsbml.AST_FUNCTION_RATE_OF and x[0].is_Atom:
        return symbol(RATE_OF + x[0].name) if x[0].is_Symbol else sp.S.Zero
    if kind not in _OPERATIONS:
        refuse(f"{node.getName()}, as in {place}")
    operation, operand = _OPERATIONS[kind]
    return operation(*map(operand, x))


def constant(value: float) -> Any:
    """Whole numbers are exact, so that factors cancel and powers are products."""
    return sp.Integer(value) if abs(value) < 1e9 and value == int(value) else sp.Float(value)
