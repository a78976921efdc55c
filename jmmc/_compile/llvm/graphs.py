"""A function that XLA runs from tables, written out. That is several times as fast."""

import functools
from typing import Any

import jax

from jmmc._compile.graph import Call, Sum
from jmmc._compile.tables import Table
from jmmc._compile.tracing import trace

_MOST_TERMS = 25_000  # LLVM takes ten seconds over so many


def is_short(table: Table) -> bool:
    nodes = (table.graph.nodes[i] for i in table.graph.needed(table.outputs))
    return sum(len(node.terms) for node in nodes if isinstance(node, Sum)) <= _MOST_TERMS


def written_out(reader: Any, table: Table, inputs: Any, held: Any = None) -> Any:
    """The values are those of `flat`, and `reader` makes them."""
    graph, dtype = table.graph, inputs.dtype
    found = {0: (one := reader.constant(1, dtype))}

    def operation(name: str, *operands: Any) -> Any:
        return reader.apply(name, list(operands), (), dtype)

    def entry(array: Any, i: int) -> Any:
        # Read where it is used: out of the loop, it would only be copied to the stack.
        return reader.apply("entry", [array], (), dtype, inputs.depth, index=i)

    def node(i: int) -> Any:
        return found[i] if i in found else entry(inputs, i - 1)

    def term(key: tuple[int, ...], weight: float) -> Any:
        factors = [reader.constant(weight, dtype)] if weight != 1 else []
        factors += [entry(held, table.places[key[0]])] if key[0] else []
        factors += map(node, key[1:])
        return functools.reduce(functools.partial(operation, "mul"), factors or [one])

    @functools.cache
    def program(kind: Any, operands: int) -> Any:
        return trace(graph.functions[kind], *[jax.ShapeDtypeStruct((), dtype)] * operands)

    for i in graph.needed(table.outputs):
        if isinstance(each := graph.nodes[i], Call):
            operands = list(map(node, each.operands))
            (found[i],) = reader.run(program(each.kind, len(operands)), operands)
        elif each:
            total = term(*each.terms[0])
            for key, weight in each.terms[1:]:
                total = operation("add" if weight > 0 else "sub", total, term(key, abs(weight)))
            found[i] = operation("div", one, total) if each.is_inverted else total
    outputs = list(map(node, table.outputs))
    return reader.apply("stack", outputs, (len(outputs),), dtype, axis=0)
