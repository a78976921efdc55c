"""A right-hand side on any pytree, in the layout that is fastest to step."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jmmc._compile.forward import with_forward_mode
from jmmc._compile.scalars import as_scalars, callable_of, with_quick_powers
from jmmc._compile.tracing import cost, dependencies, equations, trace
from jmmc._ode import switching

Parts = tuple[Array, ...]

# Past these the compiler takes longer than the unrolled step saves.
_MOST_STATES = {True: 64, False: 20}  # in fixed steps, and with an estimate of the error
_MOST_OPERATIONS = 1200


class System:
    """`field(t, parts, args)` acts on a tuple: one scalar for each state, or else one vector."""

    def __init__(
        self,
        rhs: Callable[[Any, Any, Any], Any],
        y: Any,
        params: Any,
        is_fixed: bool = True,
        is_plain: bool = False,
        pasts: Sequence[str] = (),
        triggers: Any = None,
        finds_switches: bool = False,
        watched: Callable[..., Array] | None = None,
    ) -> None:
        """A system that `is_plain` keeps `rhs` as JAX traces it, and is solved by SciPy.

        `pasts` name the entries of `params` that are earlier states.
        `triggers` has the functions `gaps(t, y, params)` and `fire(which, t, y, params)`.
        `watched(t, y, params)` is a number whose metrics a solve may gather.
        """
        self.is_plain = is_plain
        leaves, self._structure = jax.tree.flatten(y)
        self._shapes = [jnp.shape(leaf) for leaf in leaves]
        self.size = sum(map(math.prod, self._shapes))
        program = trace(rhs, jnp.zeros((), float), y, params)
        moving = [*range(1, 1 + len(leaves))]
        for name in pasts:
            before = jax.tree.leaves({key: x for key, x in params.items() if key < name})
            moving += [len(leaves) + len(before) + i for i in range(1, 1 + len(leaves))]
        both = switching.lifted(program, moving) if finds_switches and not is_plain else None
        program, switches = both or (program, None)
        small = self.size <= _MOST_STATES[is_fixed]
        scalar = as_scalars(program, _MOST_OPERATIONS) if small and not is_plain else None
        scalar = scalar and with_quick_powers(scalar, self.size)
        self._rhs = callable_of(scalar) if scalar else with_forward_mode(program)
        self.is_arithmetic = scalar is not None
        self.is_split = self.is_arithmetic or (small and not any(self._shapes))
        self.cost = cost(scalar or program)
        self.operations = sum(1 for _ in equations(scalar or program))  # as they are written
        # For each derivative, the states that it depends on: the Jacobian's sparsity.
        self.pattern = tuple(
            frozenset(j for j in range(self.size) if j + 1 in inputs)
            for inputs in (dependencies(scalar or program) if self.is_split else [])
        )
        # The states that no derivative depends on.
        self.sinks = sorted(set(range(len(self.pattern))).difference(*self.pattern))
        self.pasts = {name: self.position(params, name) for name in pasts}
        self._switch_count = len(switches.out_avals) if switches else 0
        self._params = jax.tree.map(lambda x: np.empty(jnp.shape(x), bool), params)  # their shapes
        self._count = len(self.arguments(params)) if switches else 0
        self._gaps = [self._of_entries(switches)] if switches else []
        self.event_count = 0

        def traced(function: Callable[..., Any]) -> ClosedJaxpr:
            t, sides = jnp.zeros((), float), [jnp.zeros((), float)] * self._switch_count
            return trace(lambda t, y, p, _: function(t, y, p), t, y, params, sides)

        self.watched: Any = watched and self._of_entries(traced(watched))
        if triggers:
            gaps = traced(triggers.gaps)
            self._gaps.insert(0, self._of_entries(gaps))
            self.event_count, self._fire = len(gaps.out_avals), triggers.fire
            self.sinks = []  # an event may depend on any state
        self.sinks = [] if pasts else self.sinks
        self.gap_count = self.event_count + self._switch_count

    def _of_entries(self, program: ClosedJaxpr) -> Callable[[Array, Parts, Parts], Any]:
        """A program of the time, the state, the parameters and the switches' sides."""
        if scalar := self.is_arithmetic and as_scalars(program, _MOST_OPERATIONS):
            quick = callable_of(scalar)
            return lambda t, parts, args: quick(t, *parts, *args)
        function = with_forward_mode(program)

        def of_entries(t: Array, parts: Parts, args: Parts) -> Any:
            sides = args[len(args) - self._switch_count :]
            return function(t, *jax.tree.leaves((self.unpack(parts), self._unpacked(args))), *sides)

        return of_entries

    def _unpacked(self, args: Parts) -> Any:
        """The parameters that `arguments` made these of."""
        kinds, structure = jax.tree.flatten(self._params)
        if not self.is_arithmetic:
            return jax.tree.unflatten(structure, args[: len(kinds)])
        rest = iter(args)
        leaves = [jnp.array([*itertools.islice(rest, x.size)]).reshape(x.shape) for x in kinds]
        return jax.tree.unflatten(structure, leaves)

    def completed(self, args: Parts) -> Parts:
        """With a side of 0, which leaves it free, for each switch that has none."""
        lacking = self._count + self._switch_count - len(args) if self._switch_count else 0
        return *args, *[jnp.zeros((), float)] * lacking

    def as_sides(self, sides: Parts) -> dict[int, Array]:
        return dict(enumerate(sides, self._count))

    def as_past(self, pasts: Sequence[Parts]) -> dict[int, Array]:
        """By their positions among the arguments."""
        found: dict[int, Array] = {}
        for first, parts in zip(self.pasts.values(), pasts, strict=False):
            entries = parts if self.is_arithmetic else jax.tree.leaves(self.unpack(parts))
            found |= dict(enumerate(entries, first))
        return found

    def gaps(self, t: Array, parts: Parts, args: Parts) -> Parts:
        """Those of the events, and then those of the switches."""
        return tuple(x for function in self._gaps for x in function(t, parts, args))

    def fired(self, which: Sequence[Array], t: Array, parts: Parts, args: Parts) -> Parts:
        return self.pack(self._fire(which, t, self.unpack(parts), self._unpacked(args)))

    def arguments(self, params: Any) -> Parts:
        leaves = jax.tree.leaves(params)
        return _entries(leaves) if self.is_arithmetic else tuple(leaves)

    def position(self, params: dict[str, Any], name: str) -> int:
        """Of one parameter, a single number, among the `arguments`."""
        return len(self.arguments({key: value for key, value in params.items() if key < name}))

    def field(self, t: Array, parts: Parts, args: Parts) -> Parts:
        args = self.completed(args)
        if self.is_arithmetic:
            return tuple(self._rhs(t, *parts, *args))
        return self.pack(self._rhs(t, *jax.tree.leaves(self.unpack(parts)), *args))

    def pack(self, y: Any) -> Parts:
        leaves = jax.tree.leaves(y)
        if self.is_split:
            return _entries(leaves)
        return (jnp.concatenate([jnp.ravel(leaf) for leaf in leaves]),)

    def unpack(self, parts: Parts) -> Any:
        """The state's pytree. Leading axes of the parts, such as time, are kept."""
        leading = parts[0].shape if self.is_split else parts[0].shape[:-1]
        ends = list(itertools.accumulate(map(math.prod, self._shapes)))
        leaves = []
        for start, end, shape in zip([0, *ends], ends, self._shapes, strict=False):
            if not self.is_split:
                leaf = parts[0][..., start:end]
            else:
                leaf = jnp.stack(parts[start:end], -1) if shape else parts[start]
            leaves.append(leaf.reshape(*leading, *shape))
        return jax.tree.unflatten(self._structure, leaves)

    def change(self, parts: Parts, index: int, how: Callable[[Array], Any]) -> Parts:
        """Apply `how` to the state with that position in the flattened order."""
        if self.is_split:
            return (*parts[:index], how(parts[index]), *parts[index + 1 :])
        new = how(self.entry(parts, index))[..., None]
        return (jnp.where(jnp.arange(self.size) == index, new, parts[0]),)

    def entry(self, parts: Parts, index: int) -> Array:
        return parts[index] if self.is_split else parts[0][..., index]


def _entries(leaves: list[Any]) -> Parts:
    return tuple(x for leaf in leaves for x in (jnp.ravel(leaf) if jnp.ndim(leaf) else [leaf]))
