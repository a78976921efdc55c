"""Straight-line arithmetic as a graph of sums of products, with its sparse derivatives.

What depends only on values that are held, such as a solve's parameters, goes into a second graph,
so that it is computed once. A term is a number, times one held node, times a few of these nodes.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jmmc._compile.elementary import power
from jmmc._compile.tracing import bind, digest
from jmmc._compile.walk import variables_of, walk

# (held node, *nodes) → coefficient. Node 0 of every graph is the number 1.
Terms = dict[tuple[int, ...], float]
_MOST_FACTORS = 3


class Sum(NamedTuple):
    terms: tuple[tuple[tuple[int, ...], float], ...]
    is_inverted: bool


class Call(NamedTuple):
    """Any other function of scalars. Its `kind` names it in `Graph.functions`."""

    kind: Hashable
    operands: tuple[int, ...]
    is_smooth: bool = True  # False if its values are discrete


class Graph:
    def __init__(self, inputs: int, held: "Graph | None" = None) -> None:
        self.inputs, self.held = inputs, held
        self.nodes: list[Sum | Call | None] = [None] * (1 + inputs)
        self.functions: dict[Hashable, Callable[..., Any]] = held.functions if held else {}
        self._known: dict[Sum | Call, int] = {}

    def _added(self, node: Sum | Call) -> int:
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def node(self, terms: Terms, is_inverted: bool = False) -> int:
        (key, weight), *others = items = sorted(terms.items()) or [((0,), 0.0)]
        if not (others or is_inverted or key[0]) and weight == 1 and len(key) <= 2:
            return key[-1]
        return self._added(Sum(tuple(items), is_inverted))

    def _as_held(self, terms: Terms) -> Terms | None:
        """The same value in the graph of what is held, if it lies there."""
        if self.held is None or any(len(key) > 1 for key in terms):
            return None
        return {(0, h) if h else (0,): weight for (h,), weight in terms.items()}

    def single(self, terms: Terms, factors: int = _MOST_FACTORS) -> Terms:
        """As one term of at most so many factors, by a new node if need be."""
        if len(terms) <= 1 and all(len(key) <= 1 + factors for key in terms):
            return terms
        if self.held and (own := self._as_held(terms)) is not None:
            return {(self.held.node(own),): 1.0}
        return of_node(self.node(terms))

    def times(self, a: Terms, b: Terms) -> Terms:
        for x, y in ((a, b), (b, a)):
            if not x or self._as_held(x) is not None or set(x) == {(0,)}:
                return self._expanded(self.single(x), y)
        a, b = sorted((self.single(a), self.single(b)), key=lambda x: len(next(iter(x))))
        a = self.single(a, 1) if len(next(iter(a))) > _MOST_FACTORS - 1 else a
        return self._expanded(a, self.single(b, _MOST_FACTORS + 1 - len(next(iter(a)))))

    def _expanded(self, a: Terms, b: Terms) -> Terms:
        def key(x: tuple[int, ...], y: tuple[int, ...]) -> tuple[int, ...]:
            both = self.held and x[0] and y[0] and self.held.node({(0, *sorted((x[0], y[0]))): 1.0})
            return both or x[0] or y[0], *sorted(x[1:] + y[1:])

        return total(*({key(x, y): v * w} for x, v in a.items() for y, w in b.items()))

    def inverse(self, terms: Terms) -> Terms:
        if set(terms) == {(0,)}:
            return {(0,): 1 / terms[0,]}
        if self.held and (own := self._as_held(terms)) is not None:
            return {(self.held.node(own, True),): 1.0}
        return of_node(self.node(terms, True))

    def call(
        self,
        kind: Hashable,
        function: Callable[..., Any],
        operands: Sequence[Terms],
        is_smooth: bool = True,
    ) -> Terms:
        self.functions.setdefault(kind, function)
        held = [own for own in map(self._as_held, operands) if own is not None]
        if self.held and len(held) == len(operands):
            return {(self.held._added(Call(kind, tuple(map(self.held.node, held)))),): 1.0}
        return of_node(self._added(Call(kind, tuple(map(self.node, operands)), is_smooth)))

    def read(self, program: ClosedJaxpr, inputs: Sequence[Terms]) -> list[Terms]:
        """Add a program of scalars."""
        reads = [*program.jaxpr.outvars, *(v for each in program.eqns for v in each.invars)]
        readers = collections.Counter(variables_of(reads))

        def apply(equation: JaxprEqn, operands: list[Terms]) -> list[Terms]:
            if equation.primitive.name == "jit":
                return self.read(equation.params["jaxpr"], operands)
            return [self._applied(equation, operands)]

        def kept(variable: Any, result: Terms) -> Terms:
            return self.single(result, 1) if readers[variable] > 1 else result

        return walk(program, inputs, lambda array, aval: _number(array), apply, kept)

    def _applied(self, equation: JaxprEqn, x: list[Terms]) -> Terms:
        name, avals = equation.primitive.name, [v.aval for v in equation.invars]
        exponent = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
        if name == "pow" and set(x[1]) == {(0,)} and x[1][0,] in (-2, -1, 1, 2, 3, 4):
            exponent = int(x[1][0,])
        is_real = np.dtype(getattr(equation.outvars[0].aval, "dtype", None)).kind == "f"
        if is_real:
            if name in ("add", "add_any", "sub", "neg"):
                return total(*x[:-1], scaled(x[-1], 1 if name.startswith("add") else -1))
            if name in ("mul", "div"):
                return self.times(x[0], x[1] if name == "mul" else self.inverse(x[1]))
            if name in ("convert_element_type", "copy"):
                return x[0]
            if exponent and abs(exponent) <= 8:
                base = self.single(x[0], 1) if exponent > 0 else self.inverse(x[0])
                return functools.reduce(self.times, [base] * abs(exponent))
        dtypes = [getattr(aval, "dtype", None) for aval in avals]

        def function(*operands: Any) -> Any:
            if name == "pow" and operands[0].dtype == np.float64:
                return power(*operands)
            typed = [x.astype(dtype) for x, dtype in zip(operands, dtypes, strict=True)]
            return bind(equation, typed)[0].astype(operands[0].dtype)

        inner = equation.params.get("call_jaxpr")
        kind = name, digest(inner) if inner else str(equation.params), *dtypes
        return self.call(kind, function, x, is_real)

    def jacobian(self, outputs: Sequence[int]) -> list[dict[int, Terms]]:
        """For each output, its derivative by each input that moves it. Inputs count from 0."""
        found: dict[int, dict[int, Terms]] = {0: {}}
        found |= {1 + j: {j: {(0,): 1.0}} for j in range(self.inputs)}
        for i in self.needed(outputs):
            parts = collections.defaultdict(list)
            for operand, slope in self._slopes(i, found):
                for j, inner in found[operand].items():
                    parts[j].append(self.times(slope, inner))
            found[i] = {j: terms for j, each in parts.items() if (terms := total(*each))}
        return [found[i] for i in outputs]

    def _slopes(self, i: int, found: dict[int, Any]) -> list[tuple[int, Terms]]:
        node = self.nodes[i]
        if isinstance(node, Sum):
            outer: Terms = {(0, i, i): -1.0} if node.is_inverted else {(0,): 1.0}
            return [
                (key[k], self.times(outer, {key[:k] + key[k + 1 :]: weight}))
                for key, weight in node.terms
                for k in range(1, len(key))
            ]
        assert node is not None
        function, operands = self.functions[node.kind], list(map(of_node, node.operands))
        return [
            (x, self.call((node.kind, k), functools.partial(_slope, function, k), operands))
            for k, x in enumerate(node.operands)
            if found[x] and node.is_smooth
        ]

    def needed(self, outputs: Sequence[int]) -> list[int]:
        """The computed nodes that the outputs rest on, in an order in which they can be."""
        found, waiting = set[int](), list(outputs)
        while waiting:
            if (i := waiting.pop()) not in found and (node := self.nodes[i]):
                found.add(i)
                waiting += operands_of(node)
        return sorted(found)


def operands_of(node: Sum | Call) -> list[int]:
    return [*node.operands] if isinstance(node, Call) else [i for k, _ in node.terms for i in k[1:]]


def of_node(i: int) -> Terms:
    return {(0, i) if i else (0,): 1.0}


def scaled(terms: Terms, factor: float) -> Terms:
    return {key: factor * weight for key, weight in terms.items()}


def total(*parts: Terms) -> Terms:
    found: Terms = {}
    for terms in parts:
        for key, weight in terms.items():
            found[key] = found.get(key, 0) + weight
    return {key: weight for key, weight in found.items() if weight}


def _number(value: Any) -> Terms:
    return total({(0,): float(np.asarray(value))})


def _slope(function: Callable[..., Any], k: int, *x: Any) -> Any:
    """A root's slope at zero is infinite; dropping it costs a solver order, not correctness."""
    slope = jax.jvp(lambda v: function(*x[:k], v, *x[k + 1 :]), (x[k],), (jnp.ones_like(x[k]),))[1]
    return jnp.where(jnp.isfinite(slope), slope, 0)
