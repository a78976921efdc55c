"""Equations on one vector, with what an implicit step needs of their Jacobian."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.scipy.linalg import lu_factor, lu_solve

from jmmc._compile.fallbacks import is_plain
from jmmc._compile.graph import Graph, Sum, Terms, of_node, scaled, total
from jmmc._compile.scalars import as_scalars
from jmmc._compile.tables import tabled_function
from jmmc._compile.tracing import digest, with_closure
from jmmc._ode import sparse
from jmmc._ode.solvers import Field
from jmmc._ode.system import Parts

_MOST_OPERATIONS = 40_000  # of the equations, as scalars
_MOST_UPDATES = 200_000  # of a factorisation; LAPACK is quicker at one that is so dense
_KEPT = 16  # sets of tables
_tables: dict[Any, Any] = {}


class Linearised:
    """Called as the equations are. This plain form has a dense Jacobian, and takes any JAX."""

    def __init__(self, f: Field) -> None:
        self._f = f

    def __call__(self, t: Array, y: Parts) -> Parts:
        return self._f(t, y)

    def factorised(self, t: Array, y: Array, rate: Array) -> tuple[Any, Array]:
        """The factors of `rate` − Jacobian, and the slopes' derivative by time."""
        by_time, jacobian = jax.jacfwd(lambda t, y: self._f(t, (y,))[0], (0, 1))(t, y)
        return lu_factor(rate * jnp.eye(len(y), dtype=y.dtype) - finite(jacobian)), finite(by_time)

    def solved(self, factors: Any, right: Array) -> Array:
        return lu_solve(factors, right)


def linearised(f: Field, y: Parts, is_implicit: bool = True) -> Linearised:
    """From tables, if the equations have a form in scalars. Call it outside the loop of steps."""
    if is_plain():
        return Linearised(f)
    program, closure = with_closure(f, jnp.zeros((), y[0].dtype), y)
    key = digest(program)
    if key and key not in _tables:
        scalar = as_scalars(program, _MOST_OPERATIONS)
        _tables[key] = scalar and _Tables(scalar, y[0].size)
        for old in list(_tables)[:-_KEPT]:
            del _tables[old]
    tables = _tables.get(key)
    if not tables or (is_implicit and not tables.is_sparse):
        return Linearised(f)
    return _Tabled(tables, [jnp.ravel(x).astype(y[0].dtype) for x in closure], is_implicit)


def finite(x: Array) -> Array:
    """A root's slope at zero is infinite; dropping it costs order there, not correctness."""
    return jnp.where(jnp.isfinite(x), x, 0)


class _Tables:
    """The graph's inputs are the states, the time and the rate. All else is held."""

    def __init__(self, program: ClosedJaxpr, n: int) -> None:
        self.n, held = n, len(program.in_avals) - n - 1
        self.graph = Graph(n + 2, Graph(held))
        inputs: Any = [
            *({(1 + i,): 1.0} for i in range(held)),
            *map(of_node, [n + 1, *range(1, n + 1)]),
        ]
        self.slopes = list(map(self.graph.node, self.graph.read(program, inputs)))

    @functools.cached_property
    def _jacobian(self) -> Any:
        rows = self.graph.jacobian(self.slopes)
        return rows, sparse.eliminations(tuple(frozenset(row) - {self.n} for row in rows))

    @property
    def is_sparse(self) -> bool:
        return sum(len(below) * len(right) for _, below, right in self._jacobian[1]) < _MOST_UPDATES

    @functools.cached_property
    def explicit(self) -> Any:
        return self._functions(self.slopes)

    @functools.cached_property
    def implicit(self) -> Any:
        graph, n, (rows, steps) = self.graph, self.n, self._jacobian
        rows = [{j: self._finite(x) for j, x in row.items()} for row in rows]
        matrix = {
            (i, j): scaled(x, -1) for i, row in enumerate(rows) for j, x in row.items() if j < n
        }
        matrix |= {(i, i): total(of_node(n + 2), matrix.get((i, i), {})) for i in range(n)}
        factors = sparse.factorised(graph, matrix, steps)
        by_time = [graph.node(row.get(n, {})) for row in rows]
        solving = sparse.substitution(steps, {key: 1 + i for i, key in enumerate(factors)})
        solve = tabled_function(*solving, {i: i for i in range(1 + len(factors))})
        return *self._functions(self.slopes, [0, *factors.values(), *by_time]), solve

    def _finite(self, entry: Terms) -> Terms:
        """A quotient or a function may be finite where its derivative's terms make 0 · ∞."""
        nodes = (
            self.graph.nodes[i] for i in self.graph.needed([k for key in entry for k in key[1:]])
        )
        is_polynomial = all(isinstance(node, Sum) and not node.is_inverted for node in nodes)
        return entry if is_polynomial else self.graph.call("finite", finite, [entry])

    def _functions(self, *outputs: list[int]) -> Any:
        """First that of what is held, and then one for each list of outputs."""
        graph = self.graph
        nodes = (graph.nodes[i] for each in outputs for i in graph.needed(each))
        used = {key[0] for node in nodes if isinstance(node, Sum) for key, _ in node.terms}
        places = {node: i for i, node in enumerate(sorted({0, *used}))}
        assert graph.held is not None
        held = tabled_function(graph.held, list(places), {0: 0})
        return held, *(tabled_function(graph, each, places) for each in outputs)


class _Tabled(Linearised):
    def __init__(self, tables: _Tables, closure: list[Array], is_implicit: bool) -> None:
        held, self._slopes, *self._implicit = tables.implicit if is_implicit else tables.explicit
        self._held = held(jnp.concatenate([jnp.zeros(0, float), *closure]), None)

    def __call__(self, t: Array, y: Parts) -> Parts:
        return (self._slopes(jnp.concatenate([y[0], t[None], t[None]]), self._held),)

    def factorised(self, t: Array, y: Array, rate: Array) -> tuple[Any, Array]:
        found = self._implicit[0](jnp.concatenate([y, t[None], rate[None]]), self._held)
        return found, found[-len(y) :]

    def solved(self, factors: Any, right: Array) -> Array:
        return self._implicit[1](right, factors)
