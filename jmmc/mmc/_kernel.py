"""The general Metropolis step (the paper's algorithm 2.2)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmmc._errors import InputError
from jmmc.mmc._acceptance import Move, metropolis
from jmmc.mmc._proposals import Noise, Point, Proposal


class State(NamedTuple):
    """One chain after `n` steps."""

    point: Point
    moments: Any
    n: Array


class Info(NamedTuple):
    """What happened in one step."""

    accepted: Array
    probability: Array
    proposed: Point
    note: Any


@dataclass(frozen=True, eq=False)
class Kernel:
    """Propose, evaluate the target once, accept or reject, and update the moments.

    `target(x)` returns a log density, or a pair of that and extras for the chain to carry. A
    proposal where it is NaN or infinite is rejected. `update(moments, x)` gives the moments with
    `x` added (`Moments.add` is the paper's); without it they are frozen and the chain is exact.

    With `changing=True` the target is called as `target(x, n)`, and each step first brings the
    current point up to date: by `refresh(point, n)` if given, else by a second evaluation.
    """

    target: Callable[..., Any]
    proposal: Proposal
    accept: Callable[[Move], Any] = metropolis
    _: KW_ONLY
    update: Callable[[Any, Array], Any] | None = None
    changing: bool = False
    refresh: Callable[[Point, Array], Point] | None = None

    def init(self, x: Any, moments: Any = None) -> State:
        """A chain at the vector `x`."""
        x, n = jnp.asarray(x, dtype=float), jnp.zeros((), jnp.int32)
        if x.ndim != 1:
            raise InputError(f"A chain's position has shape {x.shape}; use a vector, as in [0.0].")
        return State(self._evaluate(x, n), jax.tree.map(jnp.asarray, moments), n)

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One step of one chain. Pure, so `jit`, `vmap` and `scan` apply."""
        current, moments, n = state.point, state.moments, state.n + 1
        if self.changing:
            current = self.refresh(current, n) if self.refresh else self._evaluate(current.x, n)
        noise, threshold = _noise(key, current.x, self.proposal.uniforms)
        x, note = self.proposal.draw(noise, current, moments)
        proposed = self._evaluate(x, n)
        correction = self.proposal.log_correction(current, proposed, moments, note)
        move = self._move(current, proposed, correction, moments, n)
        probability = self._probability(move)
        accepted = threshold < probability
        point, moments = jax.tree.map(
            lambda new, old: old if new is old else jnp.where(accepted, new, old),
            (proposed, move.moments_if_accepted),
            (current, move.moments_if_rejected),
        )
        return State(point, moments, n), Info(accepted, probability, proposed, note)

    def run(
        self,
        key: Array,
        states: State,
        steps: int,
        record: Callable[[State, Info], Any] = lambda state, info: state.point.x,
    ) -> tuple[State, Any]:
        """Step many chains, made by `jax.vmap(kernel.init)`, in one compiled loop.

        Returns their last states, and what `record` kept, with leading axes (steps, chains).
        """

        # The chains share one step number, so a loop over it in the target needs no mask.
        axes, chains = State(0, 0, None), len(states.point.x)  # type: ignore[arg-type]

        def advance(states: State, key: Array) -> tuple[State, Any]:
            step = jax.vmap(self.step, (0, axes), (axes, 0))
            states, infos = step(jax.random.split(key, chains), states)
            return states, jax.vmap(record, (axes, 0))(states, infos)

        first = states._replace(n=states.n[0])
        last, records = jax.lax.scan(advance, first, jax.random.split(key, steps))
        return last._replace(n=jnp.full(chains, last.n)), records

    def _evaluate(self, x: Array, n: Array) -> Point:
        def target(x: Array) -> tuple[Array, Any]:
            result = self.target(x, n) if self.changing else self.target(x)
            value, extras = result if isinstance(result, tuple) else (result, None)
            if jnp.size(value) != 1:
                raise InputError(f"The target returned shape {jnp.shape(value)}; return a number.")
            return jnp.asarray(value, x.dtype).reshape(()), extras

        if self.proposal.needs_gradient:
            (value, extras), gradient = jax.value_and_grad(target, has_aux=True)(x)
        else:
            (value, extras), gradient = target(x), None
        return Point(x, jnp.where(jnp.isfinite(value), value, -jnp.inf), gradient, extras)

    def _move(
        self, current: Point, proposed: Point, correction: Array, moments: Any, n: Array
    ) -> Move:
        stay, go = (
            moments if self.update is None else self.update(moments, point.x)
            for point in (current, proposed)
        )
        log_ratio = proposed.log_density - current.log_density + correction
        return Move(log_ratio, current, proposed, stay, go, n)

    def _probability(self, move: Move) -> Array:
        probability = jnp.asarray(self.accept(move), move.log_ratio.dtype)
        possible = jnp.isfinite(move.proposed.log_density) & ~jnp.isnan(probability)
        return jnp.where(possible, probability, 0)


def _noise(key: Array, x: Array, uniforms: int) -> tuple[Noise, Array]:
    # Shifted by half a grid step, so that neither 0 nor 1 occurs and the normals are symmetric.
    half = -(-x.size // 2)
    u = jax.random.uniform(key, (2 * half + uniforms + 1,), x.dtype) + jnp.finfo(x.dtype).eps / 2
    # Box and Muller's method, as XLA's inverse error function is several times slower.
    turns = u[half : 2 * half] - jnp.array([[0], [0.25]], x.dtype)
    normal = jnp.sqrt(-2 * jnp.log(u[:half])) * jnp.cos(2 * jnp.pi * turns)
    return Noise(normal.ravel()[: x.size], u[2 * half : -1]), u[-1]
