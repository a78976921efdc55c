"""Run a graph from tables, in a program whose size follows its depth and not its nodes.

All values lie in one array. Nodes that can be computed together are a few gathers from it, and
their results one slice of it. With the chains as the last axis, each gather copies whole vectors.
"""

import collections
import functools
import itertools
import operator
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc._compile.graph import Call, Graph, Sum, operands_of

_WIDEST, _WIDEST_IN_A_LOOP = 12, 4  # terms of a sum; longer ones are cut
_MOST_GROUPS = 60  # that are written out; more run as a loop over blocks of one shape
_TALLEST = 32  # nodes of such a block
_OVERHEAD = 24  # of a group, in terms


class Table(NamedTuple):
    graph: Graph
    outputs: Sequence[int]
    places: Mapping[int, int]


# What the trace of each such function stands for, for a compiler that can write it out.
TABLES = weakref.WeakKeyDictionary[Any, Table]()


def tabled_function(
    graph: Graph, outputs: Sequence[int], places: Mapping[int, int]
) -> Callable[[Array, Array | None], Array]:
    """From the inputs, and the held nodes in the order of `places`, to the `outputs`."""
    groups = _groups(_levels(graph, outputs, _WIDEST))
    if is_looped := len(groups) > _MOST_GROUPS:
        groups = _blocks(_levels(graph, outputs, _WIDEST_IN_A_LOOP))
    rows, starts = {i: i for i in range(1 + graph.inputs)}, [1 + graph.inputs]
    for group in groups:
        rows |= {i: starts[-1] + k for k, (i, _) in enumerate(group)}
        starts.append(starts[-1] + len(group))
    steps = []
    each = zip(starts, ([node for _, node in group] for group in groups), strict=False)
    for _, run in itertools.groupby(
        each, lambda x: is_looped * isinstance(x[1][0], Sum) or x[0] + 1
    ):
        first, nodes = zip(*run, strict=True)
        steps.append(_step(graph, nodes, np.array(first, np.int32), rows, places))
    wanted = np.array([rows[i] for i in outputs], np.int32)

    def tabled(inputs: Array, held: Array | None) -> Array:
        values = lax.pad(inputs, jnp.ones((), inputs.dtype), [(1, starts[-1] - starts[0], 0)])
        values = lax.optimization_barrier(values)
        for step in steps:
            values = step(values, held)
        return lax.optimization_barrier(_taken(values, wanted))

    jitted = jax.jit(tabled)  # `lanes` knows it by its name

    def noted(inputs: Array, held: Array | None) -> Array:
        TABLES[jitted.trace(inputs, held).jaxpr] = Table(graph, outputs, places)
        return jitted(inputs, held)

    return noted


Level = list[tuple[int, Any]]


def _levels(graph: Graph, outputs: Sequence[int], widest: int) -> list[Level]:
    """Each node as early as it can be. Parts of long sums get negative numbers."""
    depth, levels = collections.defaultdict[int, int](int), collections.defaultdict(list)
    parts = itertools.count(-1, -1)

    def placed(i: int, node: Any) -> int:
        depth[i] = 1 + max((depth[k] for k in operands_of(node)), default=0)
        levels[depth[i]].append((i, node))
        return i

    for i in graph.needed(outputs):
        node = graph.nodes[i]
        while isinstance(node, Sum) and len(node.terms) > widest:
            terms = sorted(node.terms, key=lambda t: max((depth[k] for k in t[0][1:]), default=0))
            part = placed(next(parts), Sum(tuple(terms[:widest]), False))
            node = node._replace(terms=(*terms[widest:], ((0, part), 1.0)))
        placed(i, node)
    return [levels[k] for k in sorted(levels)]


def _kinds(level: Level) -> tuple[Level, list[Level]]:
    """The sums, widest first, and the calls of each function."""
    calls = collections.defaultdict(list)
    for i, node in level:
        calls[node.kind if isinstance(node, Call) else None].append((i, node))
    return sorted(calls.pop(None, []), key=lambda x: -len(x[1].terms)), list(calls.values())


def _groups(levels: list[Level]) -> list[Level]:
    groups = []
    for sums, calls in map(_kinds, levels):
        while sums:
            widths = np.array([len(node.terms) for _, node in sums])
            savings = (widths[0] - widths) * np.arange(len(sums), 0, -1)
            cut = int(savings.argmax()) if savings.max() > _OVERHEAD else len(sums)
            groups.append(sums[:cut])
            sums = sums[cut:]
        groups += calls
    return groups


def _blocks(levels: list[Level]) -> list[Level]:
    kinds = list(map(_kinds, levels))

    def work(height: int) -> float:
        count = sum(-(-len(sums) // height) for sums, _ in kinds)
        return count * (height * _WIDEST_IN_A_LOOP + 2 * _OVERHEAD)

    height, blank, groups = min(range(1, _TALLEST + 1), key=work), (None, Sum((), False)), []
    for sums, calls in kinds:
        filled: Any = sums + [blank] * (-len(sums) % height)
        groups += [filled[k : k + height] for k in range(0, len(filled), height)] + calls
    return groups


def _step(
    graph: Graph,
    blocks: Sequence[Sequence[Any]],
    starts: np.ndarray,
    rows: Mapping[int, int],
    places: Mapping[int, int],
) -> Callable[[Array, Any], Array]:
    """One group of nodes, or a loop over several."""
    if isinstance(blocks[0][0], Call):
        function = jax.vmap(graph.functions[blocks[0][0].kind])
        operands = np.array([[rows[i] for i in node.operands] for node in blocks[0]], np.int32).T
        return lambda values, _: _put(
            values, function(*(_taken(values, k) for k in operands)), starts[0]
        )
    nodes = [node for block in blocks for node in block]
    width = max(len(node.terms) for node in nodes)
    count = max(len(key) for node in nodes for key, _ in node.terms)
    shape = len(blocks), width, len(blocks[0])
    weights, indices = np.zeros(shape), np.zeros((count, *shape), np.int32)
    for b, k in np.ndindex(shape[::2]):
        for j, ((h, *factors), weight) in enumerate(blocks[b][k].terms):
            weights[b, j, k] = weight
            indices[: 1 + len(factors), b, j, k] = [places[h], *(rows[i] for i in factors)]
    inverted = np.array([[node.is_inverted for node in block] for block in blocks])
    is_used: Any = indices.any((1, 3))

    def add(held: Any, values: Array, block: Any) -> tuple[Array, None]:
        start, weights, indices, is_inverted = block
        terms = []
        for j in range(width):
            used = np.flatnonzero(is_used[:, j]).tolist()
            factors = (_taken(values if d else held, indices[d, j]) for d in used)
            terms.append(functools.reduce(operator.mul, factors, weights[j].astype(values.dtype)))
        found = functools.reduce(operator.add, terms)
        if inverted.any():
            found = jnp.where(is_inverted, 1 / jnp.where(is_inverted, found, 1), found)
        return _put(values, found, start), None

    tables = starts, weights, indices.swapaxes(0, 1), inverted
    if len(blocks) == 1:
        return lambda values, held: add(held, values, [table[0] for table in tables])[0]

    def tabled(held: Any, values: Array, block: Any) -> tuple[Array, None]:
        return add(held, values, block)

    return lambda values, held: lax.scan(functools.partial(jax.jit(tabled), held), values, tables)[
        0
    ]


def _taken(values: Array, indices: Any) -> Array:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(values, indices[:, None], numbers, (1,), mode="promise_in_bounds")


def _put(values: Array, new: Any, start: Any) -> Array:
    # The barrier lets the array change in place: it is no longer being read.
    return lax.dynamic_update_slice(values, lax.optimization_barrier(new), (start,))
