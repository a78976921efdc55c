"""Sparse LU in a fixed order, which keeps the fill small.

There is no pivoting: a poor pivot spoils a step's error estimate, and the shorter step that
follows makes the diagonal dominant.
"""

import functools
from typing import NamedTuple

from jmmc._compile.graph import Graph, Terms, of_node, scaled, total

Pattern = tuple[frozenset[int], ...]  # for each row, the columns that are not 0


class Elimination(NamedTuple):
    pivot: int
    below: tuple[int, ...]  # the rows left that have an entry in its column
    right: tuple[int, ...]  # and the columns left in its row


@functools.lru_cache(64)
def eliminations(pattern: Pattern) -> tuple[Elimination, ...]:
    """By Markowitz's rule. Of equal pivots, one that waits for the fewest others goes first."""
    rows = {i: set(row) - {i} for i, row in enumerate(pattern)}
    columns = {j: {i for i in rows if j in rows[i]} for j in rows}
    depth, found = dict.fromkeys(rows, 0), []
    while rows:
        k = min(rows, key=lambda k: (len(rows[k]) * len(columns[k]), depth[k], k))
        right, below = rows.pop(k), columns.pop(k)
        for i in below:
            rows[i] = (rows[i] | right) - {i, k}
        for j in right:
            columns[j] = (columns[j] | below) - {j, k}
        depth |= {i: max(depth[i], depth[k] + 1) for i in below | right}
        found.append(Elimination(k, tuple(sorted(below)), tuple(sorted(right))))
    return tuple(found)


def factorised(
    graph: Graph, matrix: dict[tuple[int, int], Terms], steps: tuple[Elimination, ...]
) -> dict[tuple[int, int], int]:
    """The nodes of the pivots' reciprocals, and of their rows and columns divided by them."""
    parts, factors = {key: [terms] for key, terms in matrix.items()}, {}
    for k, below, right in steps:
        pivot = graph.inverse(total(*parts[k, k]))
        keys = [*((i, k) for i in below), *((k, j) for j in right)]
        edge = {key: graph.single(total(*parts[key]), 1) for key in keys}
        for i in below:
            share = scaled(graph.times(edge[i, k], pivot), -1)
            for j in right:
                parts.setdefault((i, j), []).append(graph.times(share, edge[k, j]))
        factors[k, k] = graph.node(pivot)
        factors |= {key: graph.node(graph.times(terms, pivot)) for key, terms in edge.items()}
    return factors


def substitution(
    steps: tuple[Elimination, ...], places: dict[tuple[int, int], int]
) -> tuple[Graph, list[int]]:
    """From a right-hand side to the solution. The factors are held, at `places`."""
    graph = Graph(len(steps), Graph(len(places)))
    x, nodes = [of_node(1 + i) for i in range(len(steps))], {}
    for k, below, _ in steps:
        nodes[k] = graph.node(x[k])
        for i in below:
            x[i] = total(x[i], {(places[i, k], nodes[k]): -1.0})
    for k, _, right in reversed(steps):
        later: Terms = {(places[k, j], nodes[j]): -1.0 for j in right}
        nodes[k] = graph.node(total({(places[k, k], nodes[k]): 1.0}, later))
    return graph, [nodes[i] for i in range(len(steps))]
